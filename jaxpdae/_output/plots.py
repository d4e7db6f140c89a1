"""Pictures of solutions and sweeps."""

import os
from itertools import zip_longest
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from .._errors import ProblemError
from .atomic import PICTURES, atomically

Target = str | os.PathLike[str] | None
MOST_PANELS = 12


def plain(name: Any) -> str:
    """Keep matplotlib from reading a user's name as mathematics."""
    return "".join(c for c in str(name)[:80] if c.isprintable()).replace("$", r"\$")


def panels(title: str, rows: int, columns: int, path: Target) -> tuple[Figure, Any]:
    size = (max(5.5, 3.9 * columns), 3.0 * rows + 0.4)
    if path is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
    else:
        figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(plain(title))
    return figure, figure.subplots(rows, columns, squeeze=False)


def finished(figure: Figure, path: Target) -> Figure:
    if path is not None:
        with atomically(path, PICTURES) as draft:
            figure.savefig(draft, dpi=100)
    return figure


def _scale(values: np.ndarray) -> str:
    """Choose a log axis for sorted values that span a decade in equal ratios."""
    if len(values) < 3 or not 0 < 10 * values[0] <= values[-1]:
        return "linear"
    return "log" if np.allclose(values[1:] / values[:-1], values[1] / values[0], 0.05) else "linear"


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1)
    log = _scale(centres) == "log"
    extended = np.pad(np.log(centres) if log else centres, 1, "reflect", reflect_type="odd")
    middles = (extended[1:] + extended[:-1]) / 2
    return np.exp(middles) if log else middles


def _map(axes: Any, x: Any, y: Any, values: Any, labels: tuple[str, str, str]) -> None:
    mesh = axes.pcolormesh(_edges(x), _edges(y), np.ma.masked_invalid(values), rasterized=True)
    axes.set(xlabel=plain(labels[0]), ylabel=plain(labels[1]), xscale=_scale(x), yscale=_scale(y))
    axes.figure.colorbar(mesh, ax=axes, label=plain(labels[2]))


def error_band(
    axes: Any, x: np.ndarray, profiles: np.ndarray, error: float, span: Any = None
) -> None:
    """Shade the estimated error around the last profile, if it is wider than a line.

    `span` is that of all values in the panel, if it has more than these.
    """
    if not error <= 0.005 * (np.ptp(profiles) if span is None else span):
        axes.set_title(f"estimated error up to {error:.2g}", fontsize="small")
        if np.isfinite(error):
            axes.fill_between(
                x, profiles[-1] - error, profiles[-1] + error, color="grey", alpha=0.3
            )


def label_of(solution: Any, name: str) -> str:
    return f"{name} ({solution.units[name]})" if name in solution.units else name


def _profiles(axes: Any, solution: Any, name: str, shown: Any) -> None:
    t, values = solution.t, np.asarray(solution[name])
    for k, shade in zip(shown, np.linspace(0, 0.9, len(shown)), strict=True):
        label = "steady" if solution.steady else f"t = {t[k]:.3g}"
        axes.plot(solution.x, values[k], color=colormaps["viridis"](shade), label=label)
    axes.set(xlabel=plain(label_of(solution, "x")), ylabel=plain(label_of(solution, name)))
    if solution.error is not None and len(shown):
        error_band(axes, solution.x, values[shown], float(solution.error[name]))


def draw_course(axes: Any, solution: Any, name: str) -> None:
    t, values = solution.t, np.asarray(solution[name])
    axes.plot(t, values, "o" if len(t) == 1 else "-")
    axes.set(xlabel=plain(label_of(solution, "t")), ylabel=plain(label_of(solution, name)))
    if solution.error is not None and np.isfinite(values).all() and len(t) > 1:
        error_band(axes, t, values[None], float(solution.error[name]))


def plot_solution(solution: Any, path: Target) -> Figure:
    """Give a column of panels to whatever depends on x, and one panel to each course in time."""
    every, t = (*solution.fields, *solution.scalars, *solution.outputs), solution.t
    names = [name for name in every if solution[name].ndim == 2][:MOST_PANELS]
    courses = [name for name in every if solution[name].ndim == 1][:MOST_PANELS]
    count, rows = len(names) + len(courses), 1 + (len(t) > 1)
    title = solution.name + f" (first {count} fields)" * (count < len(every))
    figure, axes = panels(title, rows, len(names) + -(-len(courses) // rows), path)
    computed = np.flatnonzero(np.isfinite(solution.u).all(axis=(1, 2)))
    shown: Any = (
        np.unique(computed[np.linspace(0, len(computed) - 1, 6).astype(int)])
        if len(computed)
        else []
    )
    thin, coarse = (slice(None, None, max(1, len(a) // 1000)) for a in (t, solution.x))
    for column, name in zip(axes.T, names, strict=False):
        _profiles(column[0], solution, name, shown)
        if len(t) > 1:
            labels = label_of(solution, "x"), label_of(solution, "t"), label_of(solution, name)
            values = np.asarray(solution[name])[thin, coarse]
            _map(column[1], solution.x[coarse], t[thin], values, labels)
    for panel, course in zip_longest(axes.T[len(names) :].ravel(), courses):
        if course is None:
            panel.remove()
        else:
            draw_course(panel, solution, course)
    handles = axes[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3 if count == 1 else 6, frameon=False)
    return finished(figure, path)


def plot_sweep(title: str, data: Any, varied: list[str], path: Target) -> Figure:
    """Draw each result that is one number a member over one or two parameters."""
    names = list(data.data_vars)[:MOST_PANELS]
    if not names or len(varied) > 2:
        raise ProblemError("a sweep is drawn over one or two parameters, for one number a member.")
    figure, axes = panels(title, 1, len(names), path)
    for panel, name in zip(axes[0], names, strict=True):
        values = data[name]
        if len(varied) == 1:
            ordered = values.sortby(varied[0])
            panel.plot(ordered[varied[0]], ordered, ".-")
            panel.set(xlabel=plain(varied[0]), ylabel=plain(name))
            panel.set_xscale(_scale(ordered[varied[0]].values))
        elif values.ndim == 2:
            ordered = values.sortby(varied)
            x, y = (ordered[parameter].values for parameter in varied)
            _map(panel, x, y, ordered.values.T, (varied[0], varied[1], name))
        else:
            dots = panel.scatter(data[varied[0]], data[varied[1]], c=values)
            panel.set(xlabel=plain(varied[0]), ylabel=plain(varied[1]))
            figure.colorbar(dots, ax=panel, label=plain(name))
    return finished(figure, path)
