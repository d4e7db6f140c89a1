"""Pictures of Sobol indices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .plots import MOST_PANELS, Target, finished, panels, plain

_COLUMNS = 3


def plot_indices(
    title: str,
    parameters: Sequence[str],
    results: Mapping[str, Sequence[np.ndarray]],
    coordinates: Mapping[str, Any],
    path: Target,
) -> Figure:
    """Draw a panel for each result.

    A result has its indices and half the widths of their intervals. Each is (2, parameters), with
    the first order and the total, or (2, parameters, entries) for a row of numbers. Such a row is
    drawn along the one of the `coordinates` that has its length.
    """
    shown, names = list(results.items())[:MOST_PANELS], [plain(name) for name in parameters]
    columns = min(len(shown), _COLUMNS)
    figure, grid = panels(title, -(-len(shown) // columns), columns, path)
    for axes, (label, (indices, margins)) in zip(grid.flat, shown, strict=False):
        if indices.ndim == 2:
            _bars(axes, names, indices, margins)
        else:
            _curves(axes, names, indices, margins, coordinates)
        axes.set_title(plain(label))
    for axes in grid.flat[len(shown) :]:
        axes.set_visible(False)
    return finished(figure, path)


def _bars(axes: Any, names: list[str], indices: np.ndarray, margins: np.ndarray) -> None:
    places = np.arange(len(names))
    for k, (label, shift) in enumerate([("first order", -0.2), ("total", 0.2)]):
        axes.barh(places + shift, indices[k], 0.4, xerr=margins[k], capsize=2, label=label)
    axes.set_yticks(places, names)
    axes.set(xlabel="share of the variance", ylim=(len(names) - 0.5, -0.5))
    axes.legend(fontsize="small")


def _curves(
    axes: Any,
    names: list[str],
    indices: np.ndarray,
    margins: np.ndarray,
    coordinates: Mapping[str, Any],
) -> None:
    count = indices.shape[2]
    fitting = [(name, at) for name, at in coordinates.items() if np.shape(at) == (count,)]
    label, at = fitting[0] if len(fitting) == 1 else ("entry", np.arange(count))
    for name, first, total, margin in zip(names, *indices, margins[1], strict=True):
        (line,) = axes.plot(at, total, label=name, marker="." if count < 20 else "")
        axes.plot(at, first, "--", color=line.get_color())
        axes.fill_between(at, total - margin, total + margin, color=line.get_color(), alpha=0.2)
    axes.set(xlabel=label, ylabel="total (dashed: first order)")
    axes.legend(fontsize="small")
