"""Sampling the posterior around an optimum, and judging the chains."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._errors import ProblemError, quoted
from .._runs.diagnostics import announce
from .._runs.execution import is_interruption
from .coordinates import Coordinates
from .optimum import Optimum, checked_level
from .posterior import Posterior
from .watching import Progress, watching

_WORST_RHAT = 1.05
"""Beyond this the chains' means differ by about a third of the posterior's width."""

_LEAST_ESS = 100
"""With fewer effective draws a mean is uncertain by over a tenth of the posterior's width."""

_DEPTH_IF_IMPROPER = 4
"""Along a direction without end no trajectory turns back, so each takes all steps that it may."""

_FEWEST_DRAWS = 4
"""Two in each half of a chain, as R-hat compares those."""


def sample(
    optimum: Optimum,
    keep: Callable[[Posterior], None],
    draws: int,
    chains: int,
    seed: int,
    warmup: int,
    acceptance: float,
    depth: int,
    progress: Progress,
) -> Posterior:
    """`Fit.sample` explains the arguments. `keep` gets the result, also of an interrupted run."""
    _check_whole("draws", draws, _FEWEST_DRAWS, 10**7)
    _check_whole("chains", chains, 1, 10**4)
    _check_whole("seed", seed, 0, 2**32 - 1)
    _check_whole("warmup", warmup, 0, 10**6)
    _check_whole("depth", depth, 1, 12)
    checked_level(acceptance, "acceptance")
    optimum.require_noise("sample")
    require_blackjax()
    from .nuts import draws_from

    coordinates, notes = Coordinates(optimum), _improper(optimum)
    depth = min(depth, _DEPTH_IF_IMPROPER) if notes else depth
    announce(notes := optimum.unconverged + notes + optimum.roughness)
    kept: list[list[Any]] = [[] for _ in range(chains)]
    gradients = 0

    def result(*more: str) -> Posterior:
        count = min(map(len, kept))
        made = [chain[:count] for chain in kept]
        posterior = _posterior(coordinates, made, gradients, depth, [*notes, *more])
        keep(posterior)
        return posterior

    try:
        with watching("sample", chains * (warmup + draws), "draws", progress) as show:
            starts = _starts(coordinates, chains, seed)
            made = draws_from(coordinates.density, starts, warmup, draws, seed, acceptance, depth)
            for done, draw in enumerate(made, 1):
                gradients += draw.gradients
                if draw.number >= 0:
                    kept[draw.chain].append(draw)
                show(done)
    except BaseException as stop:
        if is_interruption(stop) and min(map(len, kept)) >= _FEWEST_DRAWS:
            stop.posterior = result("the sampling was interrupted.")  # type: ignore[attr-defined]
        raise
    posterior = result()
    announce(posterior.warnings[len(notes) :])
    return posterior


def require_blackjax() -> None:
    try:
        import blackjax  # noqa: F401
    except ImportError:
        raise ProblemError(
            'sample: it needs BlackJAX. Install that with: pip install "jaxpdae[sample]"'
        ) from None


def _check_whole(name: str, value: Any, least: int, most: int) -> None:
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or not least <= value <= most:
        raise ProblemError(
            f"{name}: expected a whole number from {least} to {most:,}, not {value!r:.40}."
        )


def _improper(optimum: Optimum) -> list[str]:
    unknowns, found = optimum.study.unknowns, optimum.uncertainty
    bounded = np.isfinite(unknowns.most) & (unknowns.log | np.isfinite(unknowns.least))
    if found is None or not (found.lost & ~bounded).any():
        return []
    # A bound on one of several that are tied together may well confine them all.
    if (found.lost & bounded).any() and not (found.idle & ~bounded).any():
        return []
    names = quoted(np.array(unknowns.labels)[found.lost][:8])
    return [
        f"neither the data nor a prior confine {names}, "
        "so the chains will wander and their draws mean little. Give a prior, or two bounds."
    ]


def _starts(coordinates: Coordinates, chains: int, seed: int) -> np.ndarray:
    """Scatter the chains as widely as the fit's errors, but only where the density is not tiny."""
    starts = np.random.default_rng(seed).normal(size=(chains, coordinates.size))
    least = coordinates.density(0 * starts[:1])[0, 0] - 10 * coordinates.size
    for _ in range(30):
        if not (poor := ~(coordinates.density(starts)[:, 0] > least)).any():
            return starts
        starts[poor] /= -2
    raise ProblemError(
        "sample: the solve or its gradient fails at and around the estimates. Bound the "
        "parameters to where the model holds, and fit again."
    )


def _posterior(
    coordinates: Coordinates, made: list[list[Any]], gradients: int, depth: int, notes: list[str]
) -> Posterior:
    optimum, unknowns = coordinates.optimum, coordinates.unknowns
    position, diverged, failed, steps = (
        np.array([[getattr(draw, field) for draw in chain] for chain in made])
        for field in ("position", "diverged", "failed", "gradients")
    )
    values = np.array([coordinates.values(chain) for chain in position])
    labels, places = list(unknowns.labels), {}
    for block in unknowns.blocks:
        leaves = jax.tree.leaves(block.start)
        places[block.key] = block.places.reshape(np.shape(leaves[0]) if len(leaves) == 1 else -1)
    if coordinates.has_noise:
        places[optimum.noise_name] = np.array(len(labels))
        labels.append(optimum.noise_name)
    # Centred and scaled, as single precision would lose a narrow spread.
    centred = values - values.mean(axis=(0, 1))
    rhat, ess = map(np.asarray, _mixing(centred / (centred.std(axis=(0, 1)) + 1e-300)))
    notes = notes + _of_mixing(np.array(labels), rhat, ess)
    notes += _of_trajectories(diverged & ~failed, failed, steps >= 2**depth - 1)
    name = optimum.study.problem.name
    return Posterior(name, labels, values, diverged, gradients, notes, places, rhat, ess)


@jax.jit
def _mixing(values: Any) -> tuple[Any, Any]:
    from blackjax.diagnostics import ess_bulk, rhat

    return rhat(values).reshape(-1), ess_bulk(values).reshape(-1)


def _of_mixing(labels: np.ndarray, rhat: np.ndarray, ess: np.ndarray) -> list[str]:
    if (apart := ~(rhat <= _WORST_RHAT)).any():
        return [
            f"the chains disagree about {quoted(labels[apart][:8])} (R-hat up to "
            f"{rhat.max():.3g}), so they have not explored the posterior yet. Take more draws and "
            "a longer warm-up, or give priors."
        ]
    if (few := ~(ess >= _LEAST_ESS)).any():
        return [
            f"the draws of {quoted(labels[few][:8])} are worth as few as {ess.min():.0f} "
            "independent ones, so the intervals are rough. Take more draws."
        ]
    return []


def _of_trajectories(diverged: np.ndarray, failed: np.ndarray, longest: np.ndarray) -> list[str]:
    texts = []
    if diverged.any():
        texts.append(
            f"{diverged.sum()} of {diverged.size} trajectories diverged: the posterior bends too "
            "sharply for the sampler's steps somewhere, and the draws may miss that part. Raise "
            "`acceptance` to 0.95, change the choice of log scales, or tighten `rtol`."
        )
    if failed.any():
        texts.append(
            f"{failed.sum()} of {failed.size} trajectories ended where the solve fails or stops "
            "early. Such parameters count as impossible. If they are, bound them."
        )
    if longest.mean() > 0.1:
        texts.append(
            f"{longest.mean():.0%} of the trajectories took all the steps that `depth` allows, so "
            "the chains move slowly. Raise it, use log scales, or give priors."
        )
    return texts
