"""BlackJAX's NUTS and warm-up, for a density that is evaluated outside them.

BlackJAX compiles the density into its loop. For a solve that would take as long again as the fit
has compiled, and a batch of chains would wait for its longest trajectory. So its kernel gets a
leapfrog step that only looks the density up, in a table of the trajectory's points so far. A point
that is missing counts as a divergence, which ends the trajectory there. We discard that transition,
evaluate the point, and replay the transition with the same random key. Once nothing is missing it
is just the transition that BlackJAX makes by itself.

Each chain thus asks for one gradient a *round*, and a round is one batch of solves. A replayed
step costs microseconds, and the sampler compiles once for all models with as many unknowns.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.adaptation.window_adaptation import build_schedule
from blackjax.mcmc import hmc, nuts
from blackjax.mcmc.integrators import IntegratorState
from jax import Array, lax

_LARGEST_DENSE = 30
"""Unknowns up to which a warm-up of a few hundred draws can estimate a full mass matrix."""

_DRAWS_OF_TRUST = 20.0
"""The fit's own scaling counts for this many draws in the first estimate of the mass matrix."""

Density = Callable[[np.ndarray], np.ndarray]
"""Takes (points, unknowns). Each row of its result is a log density and then its gradient."""


class Draw(NamedTuple):
    chain: int
    number: int  # negative during the warm-up
    position: np.ndarray
    diverged: bool
    failed: bool  # the trajectory has ended where the density is zero
    gradients: int


class _Chain(NamedTuple):
    key: Array
    transitions: Array  # made so far
    position: Array
    table: Array  # the density's rows, by the signed number of steps from `position`
    known: Array  # the least and the greatest of those numbers in the table
    wanted: Array  # the position whose row is missing
    wanted_at: Array  # its number; zero if none is
    outcome: Array  # of the last transition: diverged, failed, gradients
    step_size: Array
    step_tuning: Any
    mass_tuning: Any


def _leapfrog(chain: _Chain, _: Any, kinetic_energy: Any) -> Callable[..., IntegratorState]:
    """BlackJAX only hands a state's gradient on, so the point's number travels with that."""

    def step(state: Any, size: Array) -> IntegratorState:
        gradient, number = state.logdensity_grad
        number = number + jnp.where(size > 0, 1, -1).astype(number.dtype)
        momentum = state.momentum + size / 2 * gradient
        position = state.position + size * jax.grad(kinetic_energy)(momentum)
        row = chain.table[number % len(chain.table)]
        is_known = (chain.known[0] <= number) & (number <= chain.known[1])
        density: Any = jnp.where(is_known, row[0], jnp.nan)
        return IntegratorState(position, momentum + size / 2 * row[1:], density, (row[1:], number))

    return step


def _tuners(unknowns: int, acceptance: Any) -> tuple[Any, Any]:
    """Return (init, update, final) for the step size, and for the mass matrix."""
    of_mass = mass_matrix_adaptation(unknowns > _LARGEST_DENSE, _DRAWS_OF_TRUST)
    return dual_averaging_adaptation(acceptance), of_mass


def _either(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), yes, no)


def _tuned(chain: _Chain, rate: Array, stage: Array, acceptance: Array) -> _Chain:
    """Take one step of the window adaptation. `stage` is a row of `_stages`."""
    (restart, update, final), (_, gather, estimate) = _tuners(len(chain.position), acceptance)
    warming, in_window, window_ends, warm = stage
    tuning = update(chain.step_tuning, rate)
    mass = _either(in_window, gather(chain.mass_tuning, chain.position), chain.mass_tuning)
    size = jnp.where(warm, final(tuning), jnp.exp(tuning.log_step_size))
    restarted = final(tuning), restart(final(tuning)), estimate(mass)
    new = _either(window_ends, restarted, (size, tuning, mass))
    size, tuning, mass = _either(warming, new, chain[-3:])
    return chain._replace(step_size=size, step_tuning=tuning, mass_tuning=mass)


def _replayed(stage: Array, acceptance: Array, depth: int, chain: _Chain) -> _Chain:
    """Return the chain after its next transition, or with the point that this still needs."""
    here: Any = chain.table[0]
    state, info = nuts.build_kernel(partial(_leapfrog, chain))(
        jax.random.fold_in(chain.key, chain.transitions),
        hmc.HMCState(chain.position, here[0], (here[1:], jnp.int32(0))),
        None,
        chain.step_size,
        chain.mass_tuning.inverse_mass_matrix,
        depth,
    )
    left, right = info.trajectory_leftmost_state, info.trajectory_rightmost_state
    end = _either(left.logdensity_grad[1] < chain.known[0], left, right)
    number = end.logdensity_grad[1]
    failed = jnp.isneginf(left.logdensity) | jnp.isneginf(right.logdensity)
    moved = chain._replace(
        transitions=chain.transitions + 1,
        position=state.position,
        table=chain.table.at[0].set(jnp.append(state.logdensity, state.logdensity_grad[0])),
        known=jnp.zeros_like(chain.known),
        outcome=jnp.stack([info.is_divergent, failed, info.num_integration_steps]),
    )
    return _either(
        (chain.known[0] <= number) & (number <= chain.known[1]),
        _tuned(moved, info.acceptance_rate, stage, acceptance),
        chain._replace(wanted=end.position, wanted_at=number),
    )


@partial(jax.jit, static_argnums=4, donate_argnums=0)
def _round(chains: _Chain, rows: Array, stages: Array, acceptance: Array, depth: int) -> Any:
    """Give each chain the row that it wants, and take it on until it wants another."""

    def one(given: tuple[_Chain, Array, Array]) -> tuple[_Chain, Array]:
        chain, row, stage = given
        number, (least, greatest) = chain.wanted_at, chain.known
        chain = chain._replace(
            table=chain.table.at[number % len(chain.table)].set(row),
            known=jnp.stack([jnp.minimum(least, number), jnp.maximum(greatest, number)]),
            wanted_at=jnp.zeros_like(number),
        )
        replayed = partial(_replayed, stage, acceptance, depth)
        chain = lax.while_loop(lambda chain: chain.wanted_at == 0, replayed, chain)
        return chain, jnp.hstack([chain.transitions, chain.outcome, chain.position, chain.wanted])

    return lax.map(one, (chains, rows, stages))


@partial(jax.jit, static_argnums=2)
def _begun(seed: Array, positions: Array, depth: int) -> _Chain:
    unknowns = positions.shape[1]
    of_step, of_mass = _tuners(unknowns, 0.8)
    # For a standard normal density the best step falls like this with the dimension.
    size = jnp.asarray(unknowns**-0.25, positions.dtype)

    def one(key: Array, position: Array) -> _Chain:
        table, whole = jnp.zeros((2**depth, 1 + unknowns)), partial(jnp.zeros, dtype=jnp.int32)
        rest = whole(2), position, whole(()), whole(3), size, of_step[0](size), of_mass[0](unknowns)
        chain = _Chain(key, whole(()), position, table, *rest)
        return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), chain)

    return jax.vmap(one)(chain_keys(seed, len(positions)), positions)


def chain_keys(seed: Any, chains: int) -> Array:
    return jax.random.split(jax.random.PRNGKey(seed), chains)


def _stages(warmup: int) -> np.ndarray:
    """Return a row for each transition of the warm-up, and one for all later ones.

    It says whether the step size is tuned, the draw counts towards the mass matrix, a window of
    those ends, and the warm-up does.
    """
    stages = np.zeros((warmup + 1, 4), bool)
    if warmup:
        stages[:-1, 0], stages[:-1, 1:3], stages[-2, 3] = True, build_schedule(warmup), True
    return stages


def draws_from(
    density: Density,
    starts: np.ndarray,
    warmup: int,
    draws: int,
    seed: int,
    acceptance: float,
    depth: int,
) -> Iterator[Draw]:
    """Yield the transitions of all chains as they are made.

    Args:
        starts: (chains, unknowns), in coordinates in which the density is about standard normal.
        acceptance: the rate for which the warm-up tunes the step size.
        depth: the most doublings of a trajectory.
    """
    chains, stages = _begun(np.uint32(seed), starts, depth), _stages(warmup)
    (count, unknowns), target = starts.shape, np.float64(acceptance)
    done, wanted = np.zeros(count, int), starts
    while (going := done < warmup + draws).any():
        rows = np.zeros((count, 1 + unknowns))
        rows[going] = density(wanted[going])
        chains, reports = _round(chains, rows, stages[np.minimum(done, warmup)], target, depth)
        reports = np.asarray(reports, float)
        wanted = reports[:, 4 + unknowns :]
        for k in np.flatnonzero(going & (reports[:, 0] > done)):
            diverged, failed, gradients = reports[k, 1:4].astype(int).tolist()
            position = reports[k, 4 : 4 + unknowns]
            yield Draw(int(k), done[k] - warmup, position, bool(diverged), bool(failed), gradients)
            done[k] += 1
