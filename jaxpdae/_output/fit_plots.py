"""Pictures of fits, profiles, posteriors and predictions."""

from itertools import zip_longest
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from .plots import MOST_PANELS, Target, finished, panels, plain

_MOST_NUMBERED = 8
"""Unknowns up to which each has its label, and each correlation its number."""

_MOST_PAIRED = 6
_MOST_CURVES = 5


def _data_and_model(top: Any, bottom: Any, name: str, points: dict[str, np.ndarray]) -> None:
    """Draw data as dots and the model as lines, along whichever of x and t has more values."""
    mine = {key: values[points["field"] == name] for key, values in points.items()}
    bottom.axhline(0, color="grey", linewidth=0.8)
    if "y" in points:  # scattered in a box, where no line joins them
        top.scatter(mine["observed"], mine["model"], s=12)
        top.axline((mine["observed"][0],) * 2, slope=1, color="grey", linewidth=0.8)
        top.set(xlabel=f"measured {plain(name)}", ylabel="model")
        bottom.scatter(mine["observed"], mine["residual"], s=12)
        bottom.set(xlabel=f"measured {plain(name)}", ylabel="weighted residual")
        return
    along, across = sorted("xt", key=lambda axis: -len(np.unique(mine[axis])))
    # The colour tells the experiments apart, if there is nothing else for it to show.
    shade = across if np.ptp(mine[across]) else "experiment"
    low, high = mine[shade].min(), mine[shade].max()
    groups = np.unique(np.stack([mine["experiment"], mine[across]], axis=1), axis=0)
    for experiment, level in groups if len(groups) <= 50 else ():
        line = np.flatnonzero((mine["experiment"] == experiment) & (mine[across] == level))
        line = line[np.argsort(mine[along][line])]
        colour = colormaps["viridis"]((mine[shade][line[0]] - low) / ((high - low) or 1))
        top.plot(mine[along][line], mine["model"][line], color=colour)
    for panel, key in ((top, "observed"), (bottom, "residual")):
        dots = panel.scatter(mine[along], mine[key], c=mine[shade], s=12, vmin=low, vmax=high)
    top.set(xlabel=along, ylabel=plain(name))
    bottom.set(xlabel=along, ylabel="weighted residual")
    if low < high:
        top.figure.colorbar(dots, ax=[top, bottom], label=shade)


def _correlations(panel: Any, labels: list[str], correlation: np.ndarray) -> None:
    """Grey stands for an unknown that is not determined."""
    colours = colormaps["RdBu_r"].with_extremes(bad="lightgrey")
    panel.figure.colorbar(panel.imshow(correlation, colours, vmin=-1, vmax=1), label="correlation")
    if len(labels) > _MOST_NUMBERED:
        panel.set(xlabel="number of the unknown")
        return
    panel.set_xticks(range(len(labels)), map(plain, labels), rotation=45)
    panel.set_yticks(range(len(labels)), map(plain, labels))
    for (row, column), value in np.ndenumerate(correlation):
        colour = "white" if abs(value) > 0.6 else "black"
        text = f"{value:.2f}" if np.isfinite(value) else "?"
        panel.text(column, row, text, ha="center", va="center", color=colour, size="x-small")


def plot_fit(
    title: str,
    points: dict[str, np.ndarray],
    table: list[str],
    labels: list[str],
    correlation: np.ndarray,
    path: Target,
) -> Figure:
    """Give a column to each measured quantity, and one to the `table` of estimates."""
    names = list(dict.fromkeys(points["field"]))[:MOST_PANELS]
    title = f"{title}: data (dots) and fitted model (lines)"
    figure, axes = panels(title, 2, len(names) + 1, path)
    for (top, bottom), name in zip(axes.T, names, strict=False):
        _data_and_model(top, bottom, name, points)
    text, matrix = axes[:, -1]
    text.set_axis_off()
    size = "small" if len(table) <= 12 else "xx-small"
    text.text(0, 1, "\n".join(map(plain, table)), va="top", family="monospace", size=size)
    if correlation.size:
        _correlations(matrix, labels, correlation)
    else:
        matrix.remove()
    return finished(figure, path)


def plot_profile(profile: Any, level: float, log: bool, path: Target) -> Figure:
    """Draw the deviance, and beside it the unknowns that move most along the profile."""
    others = {label: a for label, a in profile.params.items() if label != profile.name}
    moving = sorted(others, key=lambda n: -np.ptp(others[n]) / (np.abs(others[n]).max() or 1))[:2]
    figure, (axes,) = panels(f"Profile of {profile.name}", 1, 1 + len(moving), path)
    axes[0].plot(profile.values, profile.deviance, ".-")
    axes[0].axhline(
        profile.threshold(level), color="grey", ls="--", label=f"{100 * level:g}% level"
    )
    axes[0].set(ylabel="deviance", ylim=(0, 1.1 * profile.threshold(profile.level)))
    axes[0].legend(frameon=False)
    for panel, label in zip(axes[1:], moving, strict=True):
        panel.plot(profile.values, others[label], ".-")
        panel.set(ylabel=f"best {plain(label)}")
        if 0 < 100 * others[label].min() < others[label].max():
            panel.set_yscale("log")
    for panel in axes:
        panel.set(xlabel=plain(profile.name))
        if log and profile.values[-1] > 10 * profile.values[0]:
            panel.set_xscale("log")
        else:
            panel.locator_params(axis="x", nbins=4)
        for end in filter(np.isfinite, profile.interval(level)):
            panel.axvline(end, color="grey", linewidth=0.8)
    return finished(figure, path)


def plot_posterior(
    title: str, labels: list[str], values: np.ndarray, diverged: np.ndarray, path: Target
) -> Figure:
    """Draw each chain's histogram on the diagonal, and the pairs below it."""
    count = min(len(labels), _MOST_PAIRED)
    title = f"{title}: posterior" + (f" (first {count} unknowns)" if count < len(labels) else "")
    figure, axes = panels(
        title + (", divergences in red" if diverged.any() else ""), count, count, path
    )
    figure.set_size_inches(max(5.5, 2.4 * count), max(4.0, 2.2 * count))
    for (row, column), panel in np.ndenumerate(axes):
        x, y = values[..., column], values[..., row]
        if column > row:
            panel.remove()
            continue
        if column == row:
            panel.hist(x.T, np.histogram_bin_edges(x, 25), histtype="step", linewidth=0.8)
            panel.set_yticks([])
        else:
            panel.plot(x.ravel(), y.ravel(), ".", markersize=2, alpha=0.3, rasterized=True)
            panel.plot(x[diverged], y[diverged], "r.", markersize=3)
            panel.set(ylabel=plain(labels[row]) if column == 0 else None)
        panel.locator_params(axis="x", nbins=3)
        panel.set(xlabel=plain(labels[column]) if row == count - 1 else None)
    return finished(figure, path)


def _bands(panel: Any, prediction: Any, name: str) -> None:
    """Draw along the axis with the most values, for a few times or else a few places.

    Any further axes are cut through their middle.
    """
    axes = dict(list(prediction.axes.items())[: prediction[name].ndim])
    along = max(axes, key=lambda axis: (len(axes[axis]) > 1 and axis != "t", len(axes[axis])))
    if len(axes[along]) <= _MOST_CURVES < len(axes["t"]):  # a few sensors
        along = "t"
    across = next((axis for axis in axes if axis != along and len(axes[axis]) > 1), None)
    count = len(axes[across]) if across else 1
    shown = np.unique(np.linspace(0, count - 1, _MOST_CURVES).astype(int))
    middles = {axis: len(at) // 2 for axis, at in axes.items()}
    for k, shade in zip(shown, np.linspace(0, 0.85, len(shown)), strict=True):
        index = tuple(slice(None) if a == along else k if a == across else middles[a] for a in axes)
        value, low, high = (p[name][index] for p in (prediction, prediction.low, prediction.high))
        colour, label = colormaps["viridis"](shade), across and f"{across} = {axes[across][k]:.3g}"
        panel.plot(
            axes[along], value, "-" if len(value) > 1 else "o", color=colour, label=label, lw=1
        )
        panel.fill_between(axes[along], low, high, color=colour, alpha=0.3, lw=len(value) == 1)
    held = [f"{a} = {axes[a][middles[a]]:.3g}" for a in axes if a not in (along, across)]
    panel.set(xlabel=along, ylabel=plain(name))
    panel.set_title(", ".join(held), size="small")
    if across:
        panel.legend(frameon=False, fontsize="small")


def plot_prediction(prediction: Any, path: Target) -> Figure:
    names = list(prediction.values)[:MOST_PANELS]
    columns = 2 if len(names) == 4 else min(3, len(names))
    title = f"{prediction.name}: prediction with its {100 * prediction.level:g}% band"
    figure, axes = panels(title, -(-len(names) // columns), columns, path)
    for panel, name in zip_longest(axes.ravel(), names):
        if name is None:
            panel.remove()
        else:
            _bands(panel, prediction, name)
    return finished(figure, path)
