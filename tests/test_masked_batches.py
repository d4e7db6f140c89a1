"""The rules by which a batch runs together, against a Python loop over its members."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxpdae._compiler.fusion import all_equations
from jaxpdae._compiler.together import together

pytestmark = pytest.mark.both_compilers

STARTS = np.random.default_rng(0).uniform(0.5, 2, (5, 3, 4))
LIMITS = np.array([0, 3, 9, 1, 6])


def journey(x, limit, weights, note=lambda: None):
    """Members leave the loops at different times, and write at different places."""

    def rarely(x):
        note()
        return lax.while_loop(lambda x: x.max() > 0.5, lambda x: x / 2, x)

    def step(carry):
        k, x, log, logged = carry
        x = lax.cond((k == 2) & (limit > 5), rarely, lambda x: x, x)
        x, sums = lax.scan(lambda x, w: (jnp.sin(x) + w[1] * x[::-1], x.sum(0)), x, weights)
        x += jnp.pad(x.T.reshape(2, 6)[:, ::2], ((0, 1), (1, 0))) * sums[np.array([1, 0, 1])]
        x = jnp.cos(x @ x.T @ x + x[jnp.argmax(x[:, 0])][None])

        def write(c):
            return lax.dynamic_update_index_in_dim(c[0], x * c[1], c[1], 0), c[1] + 1

        return k + 1, x, *lax.while_loop(lambda c: c[1] < k * limit // 4, write, (log, logged))

    return lax.while_loop(lambda c: c[0] < limit, step, (0, x, jnp.zeros((17, 3, 4)), 0))


WEIGHTS = np.array([[0.1, 0.2], [0.3, -0.4]])


def test_each_member_gets_what_it_would_alone():
    batch = together(journey, (True, True, False))
    found = jax.jit(batch)(STARTS, LIMITS, WEIGHTS)
    nested = jax.jit(together(batch, (False, True, False)))(
        STARTS, np.stack([LIMITS[::-1], LIMITS]), WEIGHTS
    )
    for m in range(5):
        alone = jax.jit(journey)(STARTS[m], LIMITS[m], WEIGHTS)
        for a, b, wanted in zip(found, nested, alone, strict=True):
            np.testing.assert_allclose(a[m], wanted, rtol=1e-6)
            np.testing.assert_allclose(b[1, m], wanted, rtol=1e-6)


def test_a_branch_runs_only_when_an_active_member_takes_it():
    passes = []

    def noted(x, limit):
        return journey(x, limit, WEIGHTS, lambda: jax.debug.callback(lambda: passes.append(1)))

    jax.block_until_ready(jax.jit(together(noted, (True, True)))(STARTS, LIMITS))
    jax.effects_barrier()
    assert len(passes) == 1


def test_the_members_are_last_and_no_pass_copies_a_buffer():
    traced = jax.make_jaxpr(together(journey, (True, True, False)))(STARTS, LIMITS, WEIGHTS)
    (loop,) = (e for e in traced.eqns if e.primitive.name == "while")
    assert {v.aval.shape for v in loop.outvars} == {(5,), (3, 4, 5), (5, 17, 3, 4)}
    inside = all_equations(loop.params["body_jaxpr"].jaxpr)
    touching = {e.primitive.name for e in inside if any(17 in v.aval.shape for v in e.outvars)}
    assert touching == {"while", "scatter"}
