"""Turning each run into a few numbers, on the device."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from .._errors import ProblemError, unknown
from .._mesh.cells import node_volumes
from .._problem.form import Column, Form
from .._runs.regions.reading import integral
from .._runs.solution import Solution

KINDS = ("final", "max", "min", "integral")

_OF_TWO = {"max": jnp.fmax, "min": jnp.fmin}


def reducer_for(reduce: Any, form: Form) -> Callable[[Solution], Any] | None:
    if reduce is None or callable(reduce):
        return reduce
    texts = [reduce] if isinstance(reduce, str) else reduce
    if not isinstance(texts, Sequence) or not texts:
        raise ProblemError('reduce: expected a function of a Solution, or text such as "max:u".')
    columns = {column.name: column for column in form.quantities if column.kind != "helper"}
    fields, wanted = [name for name in columns if columns[name].kind == "field"], []
    inner = form.layout.inner_names if form.layout else ()
    columns |= {name: Column(name, "inner", True) for name in inner}
    for text in texts:
        kind, _, name = str(text).replace("(", ":").replace("=", ":").rstrip(")").partition(":")
        if not name and kind not in KINDS and kind in columns:
            wanted.append(("", kind))
            continue
        if kind not in KINDS:
            raise ProblemError(f"reduce: {unknown('kind', kind, KINDS)} Write kind:field.")
        if name and name not in columns:
            raise ProblemError(f"reduce: {unknown('field', name, columns)}")
        if name and kind == "integral" and not columns[name].along_x:
            raise ProblemError(f"reduce: '{name}' does not depend on x. Write 'final:{name}'.")
        if kind == "integral" and form.has_cuts:
            raise ProblemError(
                "reduce: the nodes do not give the integral over a box with cuts. Make "
                "integral(...) one of the [outputs], and write 'final:' and its name."
            )
        if kind == "integral" and name in inner:
            raise ProblemError(
                f"reduce: '{name}' lives on an inner axis. Make inner_mean({name}) an output, and "
                "integrate that."
            )
        wanted += [(kind, field) for field in ([name] if name else fields)]
    return Named(tuple(wanted), form.power)


@dataclass(frozen=True)
class Named:
    wanted: tuple[tuple[str, str], ...]  # (kind, name); no kind keeps all the frames
    power: int

    def __call__(self, solution: Solution) -> dict[str, Any]:
        return {
            f"{kind}_{name}" if kind else name: self._one(solution, kind, name)
            for kind, name in self.wanted
        }

    @property
    def needs_no_frames(self) -> bool:
        """Whether frames can be reduced one by one."""
        return all(kind for kind, _ in self.wanted)

    @property
    def extremes(self) -> dict[str, tuple[str, str]]:
        """The results that depend on every frame, each with its kind and what it is taken of."""
        return {f"{kind}_{name}": (kind, name) for kind, name in self.wanted if kind in _OF_TWO}

    def at_the_end(self, solution: Solution) -> dict[str, Any]:
        """Return those results for the last state alone."""
        return {
            key: (jnp.nanmax if kind == "max" else jnp.nanmin)(
                solution._where_it_lives(name, final=True)
            )
            for key, (kind, name) in self.extremes.items()
        }

    def joined(self, results: dict[str, Any], more: dict[str, Any]) -> dict[str, Any]:
        """Return the results that also cover `more` frames. NaN there stands for none."""
        pairs = self.extremes.items()
        return results | {key: _OF_TWO[kind](results[key], more[key]) for key, (kind, _) in pairs}

    def _one(self, solution: Solution, kind: str, name: str) -> Any:
        if not kind:
            return solution[name]
        final = solution._final(name)
        if kind == "final":
            return final
        if kind == "integral" and (atlas := solution._origin.atlas):
            pieces, ends = solution._pieces(name, final=True), solution._ends(final=True)
            return integral(atlas, pieces, ends, solution._origin.degree)
        if kind == "integral":
            for axis, x in reversed(list(enumerate(solution._origin.axes))):
                weights = node_volumes(x, solution._origin.degree, self.power * (axis == 0))
                final = jnp.sum(final * jnp.asarray(weights, final.dtype), axis=-1)
            return final
        # Frames after an event are NaN.
        frames = solution._where_it_lives(name)
        frames = jnp.where(
            jnp.isnan(frames), solution._where_it_lives(name, final=True)[None], frames
        )
        if "depth" in solution._stats:  # and so are the nodes that are cut away
            return jnp.nanmax(frames) if kind == "max" else jnp.nanmin(frames)
        return frames.max() if kind == "max" else frames.min()


def is_named(reducer: Any) -> bool:
    """Say whether the names of the results tell all there is to know of the reducer."""
    return reducer is None or isinstance(reducer, Named)
