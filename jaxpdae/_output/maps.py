"""Pictures and films of solutions in two and three dimensions."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import distance_transform_edt

from .._graph.nodes import AXES
from .atomic import FILMS, atomically
from .plots import MOST_PANELS, Target, draw_course, finished, label_of, panels, plain

_MOST_PICTURES, _MILLISECONDS = 100, 120
_STREAM_POINTS = 100

_WIDE, _SLENDER = 2.5, 25
"""From the first ratio of its sides, a box gets a row for each map. Beyond the second, it would
be a mere line, and is stretched."""

_ROW_INCHES = 10.0
"""The width of a figure with such rows."""


def _planes(solution: Any) -> list[tuple[int, ...]]:
    """Return the pairs of axes to draw: in three dimensions, the slices through the middle."""
    return [(0, 1)] if len(solution._origin.axes) == 2 else [(0, 1), (0, 2), (1, 2)]


def _sliced(values: np.ndarray, plane: tuple[int, ...]) -> np.ndarray:
    return values[tuple(slice(None) if a in plane else n // 2 for a, n in enumerate(values.shape))]


def _colours(values: np.ndarray) -> dict[str, Any]:
    """Leave the extreme hundredth out of the range, as a singular corner would drown the rest."""
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [0.5, 99.5]) if finite.size else (0.0, 1.0)
    if finite.size and np.ptp(finite) < 2 * (high - low) or low == high and finite.size:
        low, high = finite.min(), finite.max()
    if min(-low, high) > 0.1 * (high - low):
        return {"cmap": "RdBu_r", "vmin": min(low, -high), "vmax": max(high, -low)}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def _streamlines(axes: Any, nodes: list[np.ndarray], components: list[np.ndarray]) -> None:
    """NaN is where the box is cut away, and ends a line."""
    lengths = np.array([np.ptp(x) for x in nodes])
    stretch = np.clip(lengths / lengths.min(), 1, 4) ** 0.5
    even = [
        np.linspace(x[0], x[-1], int(_STREAM_POINTS * k**2))
        for x, k in zip(nodes, stretch, strict=True)
    ]
    points = np.stack(np.meshgrid(*even), axis=-1)
    u, v = (RegularGridInterpolator(nodes, np.asarray(a, float))(points) for a in components)
    if not np.isinf(u + v).any() and np.any(np.hypot(u, v) > 0):
        density = tuple(1.1 * stretch / stretch.prod() ** 0.5)
        axes.streamplot(*even, u, v, color="white", linewidth=0.6, arrowsize=0.7, density=density)


def _to_the_edge(values: np.ndarray) -> np.ndarray:
    """Give nodes that are cut away the nearest value, so that the colours reach a cut's edge."""
    gaps = np.isnan(values)
    if gaps.all():
        return values
    return values[tuple(distance_transform_edt(gaps, return_distances=False, return_indices=True))]


def _draw_cuts(axes: Any, x: np.ndarray, y: np.ndarray, depth: np.ndarray) -> None:
    """Blank what is cut away, and draw its edge."""
    if depth.min() < 0:
        axes.contourf(x, y, depth.T, [2 * depth.min(), 0], colors="white", zorder=3)
    if depth.min() < 0 < depth.max():
        axes.contour(x, y, depth.T, [0], colors="black", linewidths=0.8, zorder=3)


class _Sheet:
    """A figure with a map for each field and plane, whose frame can be changed."""

    def __init__(self, solution: Any, path: Target, frames: np.ndarray) -> None:
        self.solution, planes = solution, _planes(solution)
        every = (*solution.fields, *solution.scalars, *solution.outputs)
        self.values = {name: np.asarray(solution[name]) for name in every}
        maps = [name for name in every if self.values[name].ndim > 1][:MOST_PANELS]
        courses = [name for name in every if self.values[name].ndim == 1 and len(solution.t) > 1]
        self.vectors = {}
        for group in solution._origin.staggering.vectors:
            if len(group) == len(solution._origin.axes) and set(group) <= set(every):
                name = f"|({', '.join(group)})|"
                self.values[name] = np.sqrt(sum(self.values[part] ** 2 for part in group))
                self.vectors[name], maps = group, [name, *maps]
        wanted = [(name, plane) for plane in planes for name in maps]
        count = len(wanted) + len(courses[:MOST_PANELS])
        columns = len(maps) if len(planes) > 1 else count if count < 5 else 3
        ratio = np.divide(*(np.ptp(x) for x in solution._origin.axes[:2]))
        in_rows = len(planes) == 1 and _WIDE < ratio < _SLENDER
        columns = 1 if in_rows else columns
        self.figure, grid = panels(solution.name, -(-count // columns), columns, path)
        if in_rows:
            self.figure.set_size_inches(
                _ROW_INCHES, count * (0.8 * _ROW_INCHES / ratio + 0.9) + 0.4
            )
        self.depth = solution._stats.get("depth")
        self.depth = None if self.depth is None else np.asarray(self.depth)
        self.lines: list[Any] = []  # the streamlines that are shown
        self.maps = [
            self._map(axes, *one, frames) for axes, one in zip(grid.ravel(), wanted, strict=False)
        ]
        for k, axes in enumerate(grid.ravel()[len(wanted) :]):
            draw_course(axes, solution, courses[k]) if k < count - len(wanted) else axes.remove()

    def _map(self, axes: Any, name: str, plane: tuple[int, ...], frames: np.ndarray) -> Any:
        solution = self.solution
        x, y = (solution._origin.axes[a] for a in plane)
        shown = np.stack([_sliced(self.values[name][k], plane) for k in frames])
        mesh = axes.pcolormesh(
            x, y, shown[-1].T, shading="gouraud", rasterized=True, **_colours(shown)
        )
        if self.depth is not None:
            _draw_cuts(axes, x, y, _sliced(self.depth, plane))
        title = plain(label_of(solution, name))
        for a, nodes in enumerate(solution._origin.axes):
            title += f" at {AXES[a]} = {nodes[len(nodes) // 2]:.3g}" * (a not in plane)
        error, finite = (solution.error or {}).get(name, 0), shown[np.isfinite(shown)]
        spread = np.ptp(finite) if finite.size else np.inf
        title += f"\nestimated error up to {error:.2g}" * bool(error > 0.02 * spread)
        axes.set_title(title, fontsize="medium")
        axes.set(
            xlabel=plain(label_of(solution, AXES[plane[0]])),
            ylabel=plain(label_of(solution, AXES[plane[1]])),
        )
        axes.set(
            xlim=x[[0, -1]],
            ylim=y[[0, -1]],
            aspect=1 if 1 / _SLENDER < np.ptp(x) / np.ptp(y) < _SLENDER else "auto",
        )
        self.figure.colorbar(mesh, ax=axes, shrink=0.85)
        return axes, mesh, name, plane

    def show(self, k: int) -> None:
        solution = self.solution
        when = "steady" if solution.steady else f"t = {solution.t[k]:.4g}"
        self.figure.suptitle(f"{plain(solution.name)}, {when}")
        while self.lines:
            self.lines.pop().remove()
        for axes, mesh, name, plane in self.maps:
            values = _sliced(self.values[name][k], plane)
            mesh.set_array((values if self.depth is None else _to_the_edge(values)).T)
            if name in self.vectors:
                before = {*axes.collections, *axes.patches}
                parts = [_sliced(self.values[self.vectors[name][a]][k], plane) for a in plane]
                _streamlines(axes, [solution._origin.axes[a] for a in plane], parts)
                self.lines += [
                    one for one in (*axes.collections, *axes.patches) if one not in before
                ]


def plot_box(solution: Any, path: Target) -> Figure:
    u = np.asarray(solution.u)[:, np.asarray(solution.mask)]
    frames = np.flatnonzero(np.isfinite(u.reshape(len(u), -1)).all(axis=1))
    frames = frames if len(frames) else np.array([0])
    if path is None or Path(path).suffix.lower() not in FILMS:
        sheet = _Sheet(solution, path, frames[-1:])
        sheet.show(int(frames[-1]))
        return finished(sheet.figure, path)
    from matplotlib.animation import PillowWriter

    frames = np.unique(frames[np.linspace(0, len(frames) - 1, _MOST_PICTURES).round().astype(int)])
    sheet, writer = _Sheet(solution, path, frames), PillowWriter(fps=1000 // _MILLISECONDS)
    with atomically(path, FILMS) as draft, writer.saving(sheet.figure, draft, dpi=60):
        for k in frames:
            sheet.show(int(k))
            writer.grab_frame()
            sheet.figure.set_layout_engine("none")  # so that the panels keep still
    return sheet.figure
