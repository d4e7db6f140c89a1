"""Pictures of a run with regions, moving ends or inner axes.

Each region is drawn by itself, so that a jump between two stays a jump.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from .._errors import ProblemError
from .plots import MOST_PANELS, Target, draw_course, error_band, finished, label_of, panels, plain

_PROFILES = 6

_MOST_DRAWN = 300
"""Frames, or nodes in a region, that a map shows."""

_END = {"color": "grey", "linewidth": 0.8}

_NARROW = 0.15
"""The share of the domain below which a region's name is written upright, to make it fit."""


def _some(count: int, most: int) -> np.ndarray:
    """Return evenly spread indices, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))


class _Drawing:
    def __init__(self, solution: Any) -> None:
        self.solution, self.atlas = solution, solution._origin.atlas
        self.reached = np.flatnonzero(np.isfinite(solution._placing(False).ends).all(axis=1))
        self.ends = np.broadcast_to(solution._ends(), (len(solution.t), len(self.atlas.ends)))
        self.nodes = self.atlas.nodes(self.ends)
        self.shown = self.reached[_some(len(self.reached), _PROFILES)]
        self.colours = colormaps["viridis"](np.linspace(0, 0.9, len(self.shown)))

    def _label(self, name: str) -> str:
        return plain(label_of(self.solution, name))

    def _curves(self, axes: Any, x: np.ndarray, values: np.ndarray) -> None:
        """Both are (times, points)."""
        for k, colour in zip(self.shown, self.colours, strict=True):
            label = "steady" if self.solution.steady else f"t = {self.solution.t[k]:.3g}"
            axes.plot(x[k], values[k], color=colour, label=label)

    def _pieces(self, name: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        pairs = zip(self.nodes, self.solution._pieces(name), strict=True)
        return ((x, values) for x, values in pairs if values is not None)

    def _whole_domain(self, axes: Any) -> None:
        """Show all of it, with the regions' names where they lie at the end."""
        axes.set(xlabel=self._label("x"))
        if not len(self.reached) or not np.ptp(self.ends[self.reached]):
            return
        ends, last = self.ends[self.reached], self.ends[self.reached[-1]]
        axes.set_xlim(ends.min(), ends.max())
        axes.locator_params(axis="x", nbins=5)
        if names := [plain(region.name) for region in self.atlas.regions if region.name]:
            top = axes.secondary_xaxis("top")
            top.set_xticks((last[1:] + last[:-1]) / 2, names, fontsize="small")
            top.tick_params(length=0)
            for label, width in zip(top.get_xticklabels(), np.diff(last), strict=True):
                label.set_rotation(90 if width < _NARROW * np.ptp(ends) else 0)

    def profiles(self, name: str, axes: Any) -> None:
        """An end that moves is marked on each profile, and one that does not by a line."""
        error = (self.solution.error or {}).get(name)
        for x, values in self._pieces(name):
            self._curves(axes, x, values)
            if error is not None and len(self.shown):
                whole = np.asarray(self.solution[name])[self.shown]
                span = np.nanmax(whole) - np.nanmin(whole)
                error_band(axes, x[self.shown[-1]], values[self.shown], float(error), span)
            for end in (0, -1) if len(self.shown) else ():
                if np.ptp(at := x[self.shown, end]):
                    dots = {"s": 14, "c": self.colours, "zorder": 3, "clip_on": False}
                    axes.scatter(at, values[self.shown, end], **dots)
        for at in self.ends[self.reached, 1:-1].T if len(self.reached) else ():
            if not np.ptp(at):
                axes.axvline(at[0], **_END)
        axes.set(ylabel=self._label(name))
        self._whole_domain(axes)

    def space_and_time(self, name: str, axes: Any) -> None:
        frames = self.reached[_some(len(self.reached), _MOST_DRAWN)]
        t, chosen = (
            self.solution.t[frames],
            np.ix_(frames, _some(self.atlas.intervals + 1, _MOST_DRAWN)),
        )
        pieces = [(x[chosen], np.ma.masked_invalid(a[chosen])) for x, a in self._pieces(name)]
        values = np.concatenate([a.compressed() for _, a in pieces])
        if len(frames) > 1 and len(values):
            style = {"norm": Normalize(values.min(), values.max()), "shading": "gouraud"}
            for x, piece in pieces:
                times = np.broadcast_to(t[:, None], x.shape)
                mesh = axes.pcolormesh(x, times, piece, rasterized=True, **style)
            axes.figure.colorbar(mesh, ax=axes, label=self._label(name))
            axes.plot(self.ends[frames], t, color="black", linewidth=0.8)
        axes.set(ylabel=self._label("t"))
        self._whole_domain(axes)

    def particle(self, name: str, k: int, node: int, axes: Any) -> None:
        """Draw an inner field along r, at one node of region k."""
        solution, r = self.solution, self.solution.r(name)
        if r.ndim > 1:
            r = self.atlas.pieces(self.atlas.named[name], r)[k][node]
        values = solution._pieces(name)[k][:, node]
        self._curves(axes, np.broadcast_to(r, values.shape), values)
        x, region = self.atlas.nodes(solution._ends(True))[k][node], self.atlas.regions[k].name
        axes.set_title(plain(f"at x = {x:.4g}" + (f" in {region}" if region else "")), size="small")
        axes.set(xlabel=self._label("r"), ylabel=self._label(name))
        axes.locator_params(axis="x", nbins=5)


def _particles(solution: Any, at: Any) -> list[tuple[str, int, int]]:
    """Return the inner fields to draw, each with a region and a node in it."""
    atlas = solution._origin.atlas
    homes = {
        name: [k for k, source in enumerate(atlas.named[name].sources) if source is not None]
        for name in solution.inner
    }
    if at is None:
        return [(name, own[end], end) for name, own in homes.items() for end in (0, -1)]
    try:
        places = np.array(at, float).ravel()
    except (TypeError, ValueError):
        raise ProblemError("plot: 'at' must be a list of places along x.") from None
    nodes, found = atlas.nodes(solution._ends(True)), []
    for x in places:
        holds = [abs(x - np.clip(x, own[0], own[-1])) <= 1e-6 * np.ptp(own) for own in nodes]
        here = {name: [k for k in own if holds[k]] for name, own in homes.items()}
        if not any(here.values()):
            regions = sorted({k for own in homes.values() for k in own})
            spans = ", ".join(f"[{nodes[k][0]:g}, {nodes[k][-1]:g}]" for k in regions)
            raise ProblemError(f"plot: no inner field lives at x = {x:g}. Choose from {spans}.")
        for name, k in ((name, own[0]) for name, own in here.items() if own):
            found.append((name, k, int(np.argmin(np.abs(nodes[k] - x)))))
    return found


def plot_regions(solution: Any, path: Target, at: Any) -> Figure:
    """Give a column of panels to whatever depends on x, and a panel to each particle and course."""
    drawing, rows = _Drawing(solution), 1 + (len(solution.t) > 1)
    every = (*solution.fields, *solution.scalars, *solution.outputs)
    names = [name for name in every if drawing.atlas.named[name].along_x]
    groups: list[list[Callable[[Any], None]]] = [
        [
            partial(draw, name)
            for name in names[:MOST_PANELS]
            for draw in (drawing.profiles, drawing.space_and_time)[:rows]
        ],
        [partial(drawing.particle, *one) for one in _particles(solution, at)],
        [partial(draw_course, solution=solution, name=n) for n in every if n not in names],
    ]
    draws = [*groups[0], *groups[1][:MOST_PANELS], *groups[2][:MOST_PANELS]]
    is_cut = max(len(names), len(groups[1]), len(groups[2])) > MOST_PANELS
    title = solution.name + " (the first quantities)" * is_cut
    figure, axes = panels(title, rows, max(1, -(-len(draws) // rows)), path)
    for panel, draw in zip_longest(axes.T.ravel(), draws):
        if draw is None:
            panel.remove()
        else:
            draw(panel)
    handles, labels = axes[0, 0].get_legend_handles_labels()
    times, columns = slice(len(drawing.shown)), 3 if axes.shape[1] == 1 else _PROFILES
    figure.legend(
        handles[times], labels[times], loc="outside lower center", ncols=columns, frameon=False
    )
    return finished(figure, path)
