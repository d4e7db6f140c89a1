"""What a run has found doubtful: a table of scores that any transform can carry, and its wording.

Each row holds a score, which is above 1 where there is cause for doubt, and a place.
"""

import inspect
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import AccuracyWarning, quoted
from .._problem.form import Column
from .._space.resolution import SIGNS

_OF_FIELDS = (*SIGNS, "size", "stalled", "tol")
_OF_DATA = ("data", "start", "steps", "table", "unstable", "one of many", "by Newton")

_FINER = "Use a finer grid (grid={finer}), or a grading that puts nodes there."
WORDS = {
    "layer": "{field} has a layer or front near x = {at:.4g} that the grid does not resolve. "
    + _FINER
    + " A true shock stays a few cells wide on any grid.",
    "wiggle": "{field} oscillates from node to node near x = {at:.4g}, as the grid is too coarse "
    "for it there. " + _FINER,
    "travel": "{field} has a wave or front near x = {at:.4g} that is too narrow for the way it "
    "travels, so the grid smears or delays it. Use a finer grid (grid={finer}).",
    "size": "{field} starts at zero and stays so small everywhere that its error in time could "
    "not be controlled. Give it an atol.",
    "stalled": "{field} does not converge yet as the grid is refined, so its estimated error is "
    "rough. Use a finer grid (grid={finer}), or tol. At a shock the largest error cannot converge.",
    "tol": "{field} misses tol, as the grid was chosen for other parameters. Solve it alone.",
    "data": "the data in the equations for {field} change near x = {at:.4g} on a scale finer "
    "than the grid. " + _FINER,
    "start": "the initial values of {field} change near x = {at:.4g} on a scale finer than the "
    "grid. " + _FINER,
    "steps": "the data for {field} change near t = {at:.4g} on a scale finer than the fixed step. "
    "Use a smaller dt, or an adaptive method.",
    "table": "a tabulated function in the model for {field} is called at {at:.4g}, beyond its "
    "points, where it keeps its end value. Extend the table.",
    "unstable": "the steady state of {field} is unstable: after the slightest disturbance the "
    "evolution would leave it, or keep oscillating. Disturb [initial] to see where it goes.",
    "one of many": "the steady state of {field} is one of many, as a closed system's depends on "
    "its totals. State a total with a scalar, or give t and [initial] and ask for steady.",
    "by Newton": "{field} did not relax to a steady state, so this root is one that Newton's "
    "method found, and may be unstable or unphysical. Check it, and give a [guess].",
}


def table(signs: Array, uncontrolled: Array, of_data: dict[str, Any]) -> Array:
    """`uncontrolled` has an entry for each column, and `signs` may lack those after the fields."""
    signs = jnp.pad(signs, ((0, 0), (0, len(uncontrolled) - signs.shape[1]), (0, 0)))
    size = jnp.stack([jnp.where(uncontrolled, 2.0, 0.0), jnp.zeros(len(uncontrolled))], axis=1)
    data = jnp.stack([of_data.get(name, jnp.zeros(2)) for name in _OF_DATA])
    # The rows for comparisons with other runs are filled in by `with_scores`.
    return jnp.concatenate([signs.reshape(-1, 2), size, 0 * size, 0 * size, data])


def with_scores(doubts: Any, kind: str, scores: Any) -> Any:
    """Return one run's table with other scores for a kind of doubt about the fields."""
    first = _OF_FIELDS.index(kind) * len(scores)
    if isinstance(doubts, jax.core.Tracer):
        return doubts.at[first : first + len(scores), 0].set(scores)
    changed = np.array(doubts)
    changed[first : first + len(scores), 0] = scores
    return changed


def of_fields(doubts: Any, kinds: Sequence[str]) -> Any:
    """Return which fields of one run have a doubt of these kinds."""
    doubts = doubts if isinstance(doubts, jax.core.Tracer) else np.asarray(doubts)
    scores = doubts[: -len(_OF_DATA), 0].reshape(len(_OF_FIELDS), -1)
    return (scores[np.isin(_OF_FIELDS, kinds)] > 1).any(axis=0)


def names_of_rows(count: int) -> list[tuple[str, int | None]]:
    """Return each row's kind and its field, if it has one."""
    of_fields = [(kind, j) for kind in _OF_FIELDS for j in range(count)]
    return [*of_fields, *((kind, None) for kind in _OF_DATA)]


def raised(doubts: Any, count: int, *kinds: str) -> bool:
    rows = [kind in kinds for kind, _ in names_of_rows(count)]
    return bool(np.any(np.asarray(doubts)[..., rows, 0] > 1))


def worded(doubts: Any, columns: Sequence[Column], intervals: int) -> tuple[str, ...]:
    """Word the worst doubt about each field, and those about the data; of a batch, its worst."""
    rows = np.asarray(doubts).reshape(-1, *np.shape(doubts)[-2:])
    if not np.any(rows[..., 0] > 1):
        return ()
    worst = rows[rows[..., 0].argmax(axis=0), np.arange(rows.shape[1])]
    found: dict[Any, str] = {}
    fields = [column.name for column in columns]
    declared = [column.name for column in columns if column.kind == "field"]
    for (kind, j), (score, at) in zip(names_of_rows(len(fields)), worst, strict=True):
        if score > 1:
            field = quoted(declared[:8] if j is None else [fields[j]])
            text = WORDS[kind].format(field=field, at=at, finer=4 * intervals)
            found.setdefault(j if kind in (*SIGNS, "stalled") else (kind, j), text)
    return tuple(found.values())


def caller_level() -> int:
    """Return the `stacklevel` that makes a warning point at the user's line."""
    level, frame = 0, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("jaxpdae."):
        level, frame = level + 1, frame.f_back
    return level


def announce(texts: Iterable[str]) -> None:
    for text in texts:
        warnings.warn(text, AccuracyWarning, stacklevel=caller_level())
