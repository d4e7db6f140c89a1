"""The distance of a run from the problem's `[exact]` values."""

import numpy as np

from .._mesh.cells import volumes_of
from .._problem.problem import Problem
from .._problem.profiles import values_at_nodes
from .schemes import scheme_for
from .solution import Solution


def exact_errors(problem: Problem, solution: Solution, final: bool) -> dict[str, np.ndarray]:
    """Return by name the frames less their exact values; or just one frame, the `final` state.

    A field that is determined only up to a constant, as a pressure is, loses its mean error. Nodes
    that are cut away have none.
    """
    form, times = problem._form, [solution.t_end] if final else solution.t
    names, kept = (*form.fields, *form.scalars.names), np.asarray(solution.mask)
    grid = form.power, solution._origin.axes, solution.params, times
    by_row = {j: values_at_nodes(root, *grid) for j, root in form.values.exact.items()}
    floating = [names[j] for j in scheme_for(problem).floating(form)]

    def computed(name: str) -> np.ndarray:
        return np.asarray(solution._final(name))[None] if final else np.asarray(solution[name])

    errors = {}
    for name, exact in _of_fields(solution, by_row).items():
        error = np.where(kept, computed(name) - exact, 0)
        if name in floating:
            weights = np.broadcast_to(volumes_of(solution._origin.axes) * kept, error.shape)
            error -= kept * np.average(error, tuple(range(1, error.ndim)), weights, keepdims=True)
        errors[name] = error
    for j in (j for j in by_row if j >= form.size):
        errors[names[j]] = computed(names[j]) - by_row[j].reshape(len(times), -1)[:, 0]
    return errors


def _of_fields(solution: Solution, by_row: dict[int, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the user's fields. With regions each is made of several rows, and needs them all."""
    if (atlas := solution._origin.atlas) is None:
        return {name: by_row[j] for j, name in enumerate(solution.fields) if j in by_row}
    found = {}
    for name in solution.fields:
        if by_row.keys() >= set(atlas.named[name].columns):
            sources = enumerate(atlas.named[name].sources)
            pieces = [None if i is None else atlas.ordered(k, by_row[i]) for k, i in sources]
            found[name] = atlas.line(pieces)
    return found
