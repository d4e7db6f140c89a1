"""Where a run needs nodes: how rough its fields get in each cell, and cells that even that out."""

from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import exprel

from ..._space.elements import reference
from ..plan import Plan
from ..refinement import TooLong
from ..regridding import halved
from ..solution import Solution

_EVEN_SHARE = 0.25
"""The nodes that are spread evenly, against those that follow the roughness."""


def edges_of(plan: Plan) -> np.ndarray:
    """Return the ends of the cells: the elements, or at second order the intervals."""
    return plan.nodes[:: plan.degree]


class RoughnessMonitor:
    """Looks at a run every few steps, as a front may pass a place between two saved frames."""

    def __init__(self, plan: Plan, most_work: float) -> None:
        self.plan, self.degree = plan, plan.degree
        self.most_attempts = most_work / (len(plan.nodes) * len(plan.problem.fields))
        self.worst = np.zeros((len(plan.problem.fields), len(edges_of(plan)) - 1))
        self.peaks = np.zeros(len(plan.problem.fields))

    def __call__(self, knots: Any, state: Any) -> int:
        """Note the state, and return the number of steps until the next look."""
        t, times, knots = float(state.t), self.plan.times, np.asarray(knots)
        u, attempts = (
            np.asarray(state.carry.u)[: len(self.peaks)],
            int(state.steps) + int(state.rejected),
        )
        if t > knots[0]:
            # What follows a jump in the data has mostly died away by the next frame.
            since, frame = (
                knots[knots < t][-1],
                times[min(int(np.searchsorted(times, t)), len(times) - 1)],
            )
            periodic = self.plan.problem._form.periodic
            self._note(np.hstack([u, u[:, :periodic]]), min(1.0, (t - since) / (frame - since)))
        if attempts > self.most_attempts:
            raise TooLong
        return max(3, attempts // 100)

    def _note(self, u: np.ndarray, weight: float) -> None:
        if np.isfinite(u).all():
            self.worst = np.maximum(self.worst, weight * self._left_out(u))
            self.peaks = np.maximum(self.peaks, np.abs(u).max(axis=1))

    def _left_out(self, u: np.ndarray) -> np.ndarray:
        """Return in each cell the size of the last term that its polynomial has, or lacks."""
        nodes, degree = self.plan.nodes, self.degree
        if degree == 1:
            h = np.diff(nodes)
            bends = np.abs(np.diff(np.diff(u) / h)) * 2 / (h[1:] + h[:-1])
            bends = np.pad(bends, ((0, 0), (1, 1)), "edge")
            return (
                np.minimum(bends[:, 1:] + bends[:, :-1], 16 * np.ptp(u, 1)[:, None] / h**2)
                * h**2
                / 16
            )
        values = np.lib.stride_tricks.sliding_window_view(u, degree + 1, axis=1)[:, ::degree]
        modes = np.abs(values @ reference(degree).modes.T)
        if nodes[0] == 0:
            modes[:, 0] = np.abs(
                values[:, 0] @ reference(degree, self.plan.problem._form.power).modes.T
            )
        # The highest coefficient vanishes by chance where a field is symmetric.
        return np.maximum(modes[..., 1], modes[..., 0] / 20)

    def roughness(self, solution: Solution | None) -> np.ndarray:
        """Return for each cell the worst field's, relative to its size."""
        if solution is not None:
            for frame in np.asarray(solution.u)[solution.t > float(self.plan.numbers.start)]:
                self._note(frame.T[: len(self.peaks)], 1.0)
        return (self.worst / np.where(self.peaks > 0, self.peaks, 1)[:, None]).max(axis=0)


def evened_out(
    edges: np.ndarray, roughness: np.ndarray, power: int, count: int, growth: float
) -> np.ndarray:
    """Return `count` cells of equal roughness, if that goes with a cell's length to the `power`.

    The cells' length changes by no more than `growth` times the way along x.
    """
    length, h = edges[-1] - edges[0], np.diff(edges)
    shares = (roughness + 1e-16) ** (1 / power)
    wanted = 1 / (shares / shares.sum() / h + _EVEN_SHARE / length)
    x = halved(edges - edges[0])
    beside = np.repeat(wanted, 2)
    wanted = np.minimum(np.append(beside, wanted[-1]), np.append(wanted[0], beside))
    least = 1e5 * np.finfo(float).eps * np.abs(edges).max()

    def lengths(scale: float) -> np.ndarray:
        own = np.maximum(np.exp(scale) * wanted, least)
        rising = np.minimum.accumulate(own - growth * x) + growth * x
        falling = np.minimum.accumulate((own + growth * x)[::-1])[::-1] - growth * x
        return np.maximum(np.minimum(rising, falling), least)

    def counts(own: np.ndarray) -> np.ndarray:
        """How many cells fit in each piece, over which their length changes linearly."""
        return np.diff(x) / own[:-1] / exprel(np.diff(np.log(own)))

    own = lengths(brentq(lambda scale: counts(lengths(scale)).sum() - count, -40, 10, xtol=1e-4))
    before = np.append(0, np.cumsum(counts(own)))
    place = np.interp(np.linspace(0, before[-1], count + 1), before, np.arange(len(x)))
    k = np.minimum(place.astype(int), len(x) - 2)
    share, change = place - k, np.diff(np.log(own))[k]
    found = edges[0] + x[k] + np.diff(x)[k] * share * exprel(share * change) / exprel(change)
    found[[0, -1]] = edges[[0, -1]]
    return found
