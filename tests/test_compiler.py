"""The operations that exist for the compiler's sake, against the same work in plain arrays."""

import gc
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxpdae._compiler.garbage import collecting_seldom
from jaxpdae._compiler.grouping import grouped
from jaxpdae._compiler.listing import traced_once
from jaxpdae._compiler.loop_primitives import in_groups
from jaxpdae._compiler.nodewise import Read, Run, each_row, nodewise, shared
from jaxpdae._compiler.segments import extremes

pytestmark = pytest.mark.both_compilers

RANDOM = np.random.default_rng(0)
NODES = 70
GIVEN = (RANDOM.normal(size=(2, NODES)), np.array(0.7), RANDOM.normal(size=5), np.array([2.0, 3.0]))


def kernels(function, *args):
    return jax.jit(function).lower(*args).compile().as_text().count(" fusion(")


def inside(left, own, right, other, k, table, scale):
    looked_up = jnp.interp(own, jnp.linspace(-2, 2, 5), table)
    return [k * (left - 2 * own + right), own / (2 + other**2), looked_up, scale * right, 0 * k, k]


def at_end(own, other, k):
    return [own - k, own * other, 1.0, 0.0, jnp.sin(other), own]


def by_runs(u, k, table, scales):
    near = [Read(u, 0, start) for start in range(3)]
    reads = [*near, Read(u, 1, 1), shared(k), shared(table), Read(scales, 1, None)]
    first = Run.of(1, at_end, [*each_row(u), shared(k)])
    return nodewise(first, Run.of(NODES - 2, inside, reads), Run(1))


def by_arrays(u, k, table, scales):
    middle = inside(u[0, :-2], u[0, 1:-1], u[0, 2:], u[1, 1:-1], k, table, scales[1])
    first = jnp.array(at_end(u[0, 0], u[1, 0], k))[:, None]
    return jnp.hstack([first, jnp.stack(jnp.broadcast_arrays(*middle)), jnp.zeros((6, 1))])


def gradient(function):
    return jax.grad(lambda *args: jnp.sum(jnp.sin(function(*args))), range(4))


def tangent(function):
    return lambda *args: jax.jvp(function, args, tuple(map(jnp.cos, args)))


def over_states(function):
    return lambda u, *rest: jax.vmap(lambda a: function(a, *rest))(jnp.stack([u, u**2]))


def over_numbers(function):
    return lambda u, k, *rest: jax.vmap(lambda a: function(u, a, *rest))(k + jnp.arange(3))


@pytest.mark.parametrize(
    "transforms",
    [
        [],
        [tangent],
        [gradient],
        [over_states, over_numbers],
        [over_numbers, over_states, gradient],
        [gradient, over_numbers],
        [gradient, tangent],
    ],
)
def test_formulas_at_nodes_under_transforms(transforms):
    functions = by_runs, by_arrays
    for transform in transforms:
        functions = [transform(function) for function in functions]
    found, expected = (jax.jit(function)(*GIVEN) for function in functions)
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-11, atol=1e-12), found, expected)


def test_more_results_than_one_reduction_holds():
    def ring(*values):
        return [values[k] / (2 + values[k - 1] ** 2) for k in range(len(values))]

    def function(u):
        return nodewise(Run.of(9, ring, each_row(u)))

    u = RANDOM.normal(size=(130, 9))
    np.testing.assert_allclose(jax.jit(function)(u), u / (2 + np.roll(u, 1, 0) ** 2), rtol=1e-14)
    assert kernels(function, u) <= 4


def test_many_scalars_that_depend_on_each_other_are_each_computed_once():
    """As in an elimination, the last results need more inputs than one reduction holds."""

    def running(*values):
        found = [values[0]]
        for value in values[1:]:
            found.append(jnp.sin(found[-1]) + value)
        return found

    values = list(RANDOM.normal(size=120))
    function = jax.jit(partial(grouped, running))
    np.testing.assert_allclose(function(*values), running(*values), atol=1e-12)
    assert function.lower(*values).as_text().count("stablehlo.sine") == 119


def test_a_deep_formula_compiles():
    """Each level uses the last one twice, so there are 2^60 paths through it."""

    def deep(*values):
        found = values[0]
        for k in range(60):
            found = found * (values[k % 7] - found)
        return [found + value for value in values[:5]]

    u = RANDOM.uniform(1.5, 2, size=(7, 9)) * np.array([0.7, *[1] * 6])[:, None]
    found = jax.jit(lambda u: nodewise(Run.of(9, deep, each_row(u))))(u)
    np.testing.assert_allclose(found, deep(*u), rtol=1e-12)


def bookkeeping(u, t, count):
    """Mixed types, results that nothing uses, reductions with a NaN, and control flow."""

    def step(state):
        t, count, size, _ = state
        late = t > 1
        size = jnp.where(late, size, jnp.maximum(size, jnp.abs(u).max(axis=1) * t))
        return t + 0.3 / (1 + t), count + late, size, (count * 2, ~late, t**2)

    start = (t, count, jnp.zeros(2), (count, t > 0, t))
    t, count, size, _ = lax.while_loop(lambda state: state[0] < 2, step, start)
    spoilt = u.at[0, 3].set(jnp.nan)
    whole = (u > 0).astype(jnp.int32) - 5
    reduced = [spoilt.max(axis=1), spoilt.min(), u.sum(axis=0), (u > -9).all(), (u > 9).any()]
    return [t, count, size, *reduced, whole.max(), whole.min(), *(u**k for k in range(2, 9))]


@pytest.mark.parametrize("large", [False, True])
def test_grouping_changes_no_value(large):
    given = (GIVEN[0], np.array(0.1), np.int32(0))
    found = jax.jit(partial(grouped, bookkeeping, large=large))(*given)
    for value, expected in zip(found, bookkeeping(*map(jnp.asarray, given)), strict=True):
        assert value.dtype == expected.dtype
        np.testing.assert_allclose(value, expected, rtol=1e-13)


def test_many_scalars_take_one_kernel():
    def powers(t):
        return [t**k / (1 + t) for k in range(2, 12)]

    assert kernels(powers, 0.5) >= 10
    assert kernels(lambda t: in_groups(partial(powers, t)), 0.5) == 1


def test_the_derivative_of_the_extremes():
    def spread(u):
        low, high = extremes(u)
        return jnp.sum(high - 2 * low)

    u = GIVEN[0].copy()
    u[1, [4, 69]] = 9
    expected = jax.grad(lambda u: jnp.sum(u.max(axis=1) - 2 * u.min(axis=1)))(u)
    np.testing.assert_allclose(jax.grad(spread)(u), expected)


def test_results_that_are_wanted_in_different_layouts():
    def function(u):
        parts = [jnp.sin(k * u) for k in range(1, 8)]
        sums = [part[:, :, None].repeat(3, 2).sum(axis=2) for part in parts[:2]]
        return [parts[0].T, *parts[1:], sums[0].T, sums[1]]

    u = RANDOM.normal(size=(2, 3, 5))
    found = jax.jit(jax.vmap(lambda u: in_groups(partial(function, u))))(u)
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-13), found, jax.vmap(function)(u))


def test_a_long_chain_on_small_arrays_is_cut_into_stages():
    def chain(*rows):
        total = rows[0]
        for row in rows[1:]:
            total = jnp.tanh(total + row)
        return [total, total * rows[0], total - rows[1]]

    rows = list(RANDOM.normal(size=(200, 5)))
    found = jax.jit(partial(grouped, chain))(*rows)
    np.testing.assert_allclose(found, chain(*rows), rtol=1e-12)
    assert kernels(partial(grouped, chain), *rows) <= 3


def test_costly_functions_share_a_kernel():
    def curve(u):
        parts = [jnp.tanh(k * u) for k in range(1, 7)]
        return [sum(parts), sum(a * a for a in parts)]

    u = RANDOM.normal(size=(3, NODES))
    np.testing.assert_allclose(jax.jit(partial(grouped, curve))(u), curve(u), atol=1e-13)
    assert kernels(partial(grouped, curve), u) == 1


def test_a_function_that_is_traced_once_keeps_its_rules_for_derivatives():
    @jax.custom_jvp
    def rounded(a):
        return jnp.round(a)

    rounded.defjvp(lambda primals, tangents: (rounded(*primals), 5 * tangents[0]))

    def outer(k, a):
        def function(b, unused):
            twice = jax.jit(jnp.sin)(k * b) + 1.0 * jnp.sin(k * b)
            return twice + rounded(b) + lax.stop_gradient(b) ** 2

        return traced_once(function, a, a)(a, a)

    assert str(jax.make_jaxpr(outer)(2.0, 0.7)).count(" sin ") == 1
    value, (by_k, by_a) = jax.value_and_grad(outer, (0, 1))(2.0, 0.7)
    expected = [2 * np.sin(1.4) + 1.49, 1.4 * np.cos(1.4), 4 * np.cos(1.4) + 5]
    np.testing.assert_allclose([value, by_k, by_a], expected, rtol=1e-14)


def test_the_collector_gets_its_setting_back():
    before = gc.get_threshold()
    gc.set_threshold(500)
    try:
        with pytest.raises(ZeroDivisionError), collecting_seldom():
            assert gc.get_threshold()[0] > 500
            raise ZeroDivisionError
        assert gc.get_threshold()[0] == 500
    finally:
        gc.set_threshold(*before)
