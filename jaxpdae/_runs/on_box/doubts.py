"""A box's doubts: a table with a score and a place in each row, and its wording."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._box.signs import SIGNS
from ..._errors import quoted
from ..._graph.nodes import AXES
from ..doubts import WORDS

_OF_FIELDS = (*SIGNS, "size", "stalled")
_OF_DATA = ("data", "start", "table", "balance", "unstable", "one of many", "drifted")

_WORDS = {kind: text.replace("x = {at:.4g}", "{place}") for kind, text in WORDS.items()} | {
    "table": "a tabulated function in the model for {field} is called beyond its points, where it "
    "keeps its end value. Extend the table.",
    "balance": "what enters the box differs from what leaves it by about {at:.1%}, which was made "
    "up by an even source. Correct the flows, or open an outlet by stating a value there.",
    "drifted": "the steady state of {field} depends on the way there, and what is stored is "
    "not linear in the fields, so its total may have drifted. Solve up to a late time instead.",
}

_SHARES = np.array([0.08, 0.004, 0.1])
"""For each of the SIGNS, the share of a field's range from which it counts."""


def table(
    signs: Array, ranges: Array, cells: Array, uncontrolled: Array, of_data: dict[str, Any]
) -> Array:
    """`signs` is (frames, fields, SIGNS, 1 + axes), and `cells` how far each has travelled."""
    weights = jnp.stack([jnp.ones_like(cells), jnp.ones_like(cells), cells / 3], axis=-1)
    scores = jnp.nan_to_num(signs[..., 0] * weights / (_SHARES * ranges[:, None])[None])
    worst = jnp.argmax(scores, axis=0)[None, ..., None]
    found = jnp.take_along_axis(signs.at[..., 0].set(scores), worst, axis=0)[0].swapaxes(0, 1)
    blank = jnp.zeros_like(found[0])
    data = [jnp.atleast_1d(jnp.asarray(of_data.get(name, 0.0), float)) for name in _OF_DATA]
    data = [jnp.pad(row, (0, blank.shape[1] - len(row))) for row in data]
    return jnp.concatenate([*found, blank.at[:, 0].set(2.0 * uncontrolled), blank, jnp.stack(data)])


def with_stalled(doubts: Any, stalled: Any) -> Any:
    rows = slice(-len(_OF_DATA) - len(stalled), -len(_OF_DATA))
    if isinstance(doubts, jax.core.Tracer):
        return doubts.at[rows, 0].set(2.0 * stalled)
    changed = np.array(doubts)
    changed[rows, 0] = 2.0 * np.asarray(stalled)
    return changed


def worded(doubts: Any, fields: Sequence[str], nodes: Sequence[np.ndarray]) -> tuple[str, ...]:
    """Word the worst doubt about each field, and those about the data; of a batch, its worst."""
    rows = np.asarray(doubts).reshape(-1, *np.shape(doubts)[-2:])
    worst = rows[rows[..., 0].argmax(axis=0), np.arange(rows.shape[1])]
    kinds: list[tuple[str, Any]] = [(kind, [name]) for kind in _OF_FIELDS for name in fields]
    finer, found = tuple(2 * (len(x) - 1) for x in nodes), {}  # type: ignore[var-annotated]
    for (kind, names), (score, *at) in zip(
        kinds + [(k, fields[:8]) for k in _OF_DATA], worst, strict=True
    ):
        if score > 1:
            place = ", ".join(f"{axis} = {x:.4g}" for axis, x in zip(AXES, at, strict=False))
            text = _WORDS[kind].format(field=quoted(names), place=place, at=at[0], finer=finer)
            found.setdefault(names[0] if kind in (*SIGNS, "stalled") else (kind, names[0]), text)
    return tuple(found.values())
