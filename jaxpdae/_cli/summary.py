"""What the commands print of solutions and sweeps, and read of parameter tables."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import ProblemError
from .._problem.problem import Problem
from .._runs.diagnostics import announce
from .._runs.exact import exact_errors
from .._runs.solution import Solution
from .._stepping.status import Status
from .printing import printable

# What only some commands need is imported late, to keep `solve` quick.
if TYPE_CHECKING:
    from .._sweeping.result import Sweep

_MOST_ROWS = 40


def _unless_cut(solution: Solution, values: np.ndarray) -> np.ndarray:
    """Leave out the NaN at nodes that are cut away."""
    has_gaps = values.ndim and not np.all(solution.mask) and not np.isnan(values).all()
    return values[~np.isnan(values)] if has_gaps else values


def _intervals(solution: Solution) -> str:
    text = " x ".join(str(len(x) - 1) for x in solution._origin.axes) + " intervals"
    if len(solution.regions) > 1:
        text += f" in each of {len(solution.regions)} regions"
    along_r = dict.fromkeys(str(len(r) - 1) for r in solution._origin.inner_axes.values())
    return text + (f" and {' or '.join(along_r)} along r" if along_r else "")


def summary(problem: Problem, solution: Solution) -> str:
    stats, exact = solution.stats, exact_errors(problem, solution, final=True)
    names = (*solution.fields, *solution.inner, *solution.scalars, *solution.outputs)
    final = {name: np.asarray(solution._where_it_lives(name, final=True)) for name in names}
    final = {name: _unless_cut(solution, values) for name, values in final.items()}
    order = f" of order {solution.options['order']}" * (solution.options["order"] > 2)
    method = stats["method"] + (f" ({stats['path']} path)" if "path" in stats else "")
    lines = [
        f"{solution.name}: {solution.message}",
        f"  {method}, {_intervals(solution)}{order}, {stats['steps']} steps, "
        f"{stats['rejected']} rejected, constraint residual {stats['constraint_residual']:.1e}",
        f"  {'at the end':<12}{'min':>14}{'max':>14}" + f"{'max error':>14}" * bool(exact),
    ]
    for name, values in final.items():
        error = f"{np.nanmax(np.abs(exact[name])):14.2e}" if name in exact else ""
        shown = f"{values.min():14.6g}" + (f"{values.max():14.6g}" if values.ndim else " " * 14)
        unit = f"  {solution.units[name]}" if name in solution.units else ""
        lines.append(f"  {name:<12}{shown}{error}{unit}".rstrip())
    if (atlas := solution._origin.atlas) and (solution.regions or atlas.moves):
        ends = solution._ends(final=True)
        for k, region in enumerate(atlas.regions):
            title = f"x in {region.name}" if region.name else "x"
            lines.append(f"  {title:<12}{ends[k]:14.6g}{ends[k + 1]:14.6g}")
    for key, own, place in (
        ("initial_correction", solution.fields, " inside"),
        ("boundary_correction", solution.fields, " on a side" if "path" in stats else " at an end"),
        ("scalar_correction", solution.scalars, ""),
    ):
        for name, change in zip(own, np.asarray(stats.get(key, ())), strict=True):
            if change > 1e-9 * np.abs(final[name]).max():
                lines.append(
                    f"  To be consistent, the initial {name} moved by {change:.3g}{place}."
                )
    return "\n".join(lines)


def error_summary(solution: Solution) -> str:
    lines = [f"  {'all frames':<12}{'estimated error':>18}{'relative':>10}"]
    for name, value in (solution.error or {}).items():
        size = np.nanmax(np.abs(np.append(solution[name], solution._final(name)))) or 1.0
        lines.append(f"  {name:<12}{value:18.1e}{value / size:10.1e}")
    return "\n".join(lines)


def sweep_summary(runs: "Sweep") -> str:
    shown = slice(min(len(runs), _MOST_ROWS))

    def largest(values: Any) -> np.ndarray:
        # In regions and with cuts, NaN marks where a field does not live.
        return np.fmax.reduce(values.reshape(len(values), -1), axis=1)

    if runs.u is None:
        results = {name: values for name, values in runs.reduced.items() if values.ndim == 1}
        results |= {
            f"max {name}": largest(a[shown]) for name, a in runs.reduced.items() if a.ndim > 1
        }
    else:
        results = {f"final max {name}": largest(runs[name][shown, -1]) for name in runs.fields}
        others = (runs._others or {}).items()
        results |= {f"final {name}": a[shown, -1] for name, a in others if a.ndim == 2}
    columns, ok, events = runs.params | results, runs.ok, runs.event
    lines = [repr(runs), "".join(f"{name:>16}" for name in columns)]
    for k in range(min(len(runs), _MOST_ROWS)):
        cause = (
            "  doubtful" * bool(runs.doubtful[k])
            if ok[k] and runs.status[k] != Status.VANISHED
            else f"  {Status(int(runs.status[k])).name.lower()}"
        )
        cause = (f"  event {events[k]}" if events[k] >= 0 else "") + cause
        lines.append("".join(f"{values[k]:16.7g}" for values in columns.values()) + cause)
    if len(runs) > _MOST_ROWS:
        lines.append(f"... and {len(runs) - _MOST_ROWS} more; --out keeps them all.")
    return "\n".join(lines)


def parameter_table(path: Path, problem: Problem, reading: Any = None) -> dict[str, Any]:
    from .._files.tabular.reading import Reading, Wanted, described
    from .._files.tabular.tables import read_table

    wanted = Wanted(list(problem.parameters), problem.units)
    columns, lines, account = read_table(path, wanted, Reading.of(reading, None, wanted.names))
    announce(account.doubts)
    for name, values in columns.items():
        if np.isnan(values).any():
            raise ProblemError(
                f"{path}, line {lines[np.isnan(values)][0]}: '{name}' is missing. Fill it in."
            )
    notes = [note for note in account.notes if note not in account.doubts]
    print(printable("\n".join([*described(account.report()), *notes])), file=sys.stderr)
    return columns
