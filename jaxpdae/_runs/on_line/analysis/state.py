"""The state that is analysed, and the equations linearised about it."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ...._compiler.devices import default_solver
from ...._errors import ProblemError, unknown
from ...._linalg.banded import Banded
from ...._problem.form import Form
from ...._problem.profiles import profile_of
from ...._problem.setting import Setting, section
from ...._problem.value_sections import graph_of_value
from ...._semidiscrete import Data
from ...._space.border import whole_system
from ...._space.grid import make_mesh
from ...._space.symbol import Symbol, generic_scalars, stated_values, symbols
from ...._space.system import System
from ...solution import Solution
from ..planning import start_complaint
from ..start import initial_state

SAMPLES = 201


@dataclass(frozen=True)
class State:
    t: float
    x: np.ndarray
    u: np.ndarray  # (nodes, fields)
    consistent: bool  # False if the constraints could not be solved, and guesses stand in
    stated: np.ndarray  # as the user gave them; NaN where not
    scalars: Any = None  # None stands for generic ones

    @classmethod
    def of(cls, form: Form, t: float, x: np.ndarray, columns: Any) -> "State":
        """Take a state from (nodes, columns), as a run has them."""
        u, scalars = np.split(np.asarray(columns, float), [form.size], axis=1)
        return cls(t, x, u, True, u, scalars[0, : len(form.scalars.names)])

    def data(self, form: Form, params: Any, nodes: np.ndarray) -> Data:
        return Data(params, make_mesh(form, nodes), scalars=self.scalars_or_generic(form, params))

    def scalars_or_generic(self, form: Form, params: Any) -> np.ndarray:
        return generic_scalars(form, params) if self.scalars is None else self.scalars

    def on(self, x: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(x, self.x, column) for column in self.u.T], axis=1)

    def jets(self) -> np.ndarray:
        """Return u, u_t (as zero), u_x and u_xx, shape (nodes, 4, fields)."""
        slope = np.gradient(self.u, self.x, axis=0, edge_order=2)
        bend = np.gradient(slope, self.x, axis=0, edge_order=2)
        return np.stack([self.u, 0 * self.u, slope, bend], axis=1)


def given_state(form: Form, params: Any, nodes: np.ndarray, state: Any) -> State:
    """Read a `Solution` (its end), an array (nodes, fields), or a mapping like `[initial]`."""
    t = form.t[0]
    if form.layout:
        if not isinstance(state, Solution) or state._rows != (*form.fields, *form.scalars.names):
            raise ProblemError(
                "state: with regions or inner axes, give a Solution of this problem."
            )
    if isinstance(state, Solution):
        if state._rows == (*form.fields, *form.scalars.names):
            return State.of(form, float(state.t_end), nodes, state._state_on(nodes))
        t, u = float(state.t_end), np.asarray(state._final_on(nodes))
    elif form.helpers:
        raise ProblemError(f"state: with {form.fields[-1]} in the problem, give a Solution.")
    elif isinstance(state, dict):
        for name in (name for name in form.fields if name not in state):
            raise ProblemError(
                f"state: give all fields; {unknown('or missing field', name, state)}"
            )
        setting = Setting("state", form.fields, params, None, {"x": form.x, "t": form.t})
        state = section(state, "state, [state]", form.fields)
        roots = (graph_of_value(setting, state[name], "state", name) for name in form.fields)
        u = np.stack(
            [profile_of(root, form.power)(t, jnp.asarray(nodes), params) for root in roots], 1
        )
    else:
        u = np.asarray(state, dtype=float)
    if u.shape != (len(nodes), form.size) or not np.isfinite(u).all():
        raise ProblemError(f"state: expected finite values of shape {(len(nodes), form.size)}.")
    return State(t, nodes, u, True, u)


def starting_state(system: System, params: Any, nodes: np.ndarray) -> State:
    form = system.original
    stated = stated_values(form, params, nodes)
    given = np.where([j in form.initial for j in range(form.size)], stated, np.nan)
    is_whole = not form.has_inner_axes  # else these equations do not fix the start
    if is_whole and not system.closure.complaints and whole_system(system).traits.index < 3:
        if not start_complaint(system):
            mesh = {name: jnp.asarray(a) for name, a in make_mesh(form, nodes).items()}
            find = initial_state(system, default_solver())
            u = find(system.data(params, mesh), np.array(form.t[0]), None)[0]
            if np.isfinite(u).all():
                return replace(State.of(form, form.t[0], nodes, system.at_nodes(u)), stated=given)
    filler = 0.7 + 0.2 * np.sin(3 * np.linspace(0, 1, len(nodes))[:, None] + np.arange(form.size))
    return State(form.t[0], nodes, np.where(np.isfinite(stated), stated, filler), False, given)


def linearised(form: Form, params: Any, state: State) -> tuple[np.ndarray, Symbol]:
    """Return a bounded number of places, both ends among them, and the symbol there."""
    picks = np.rint(np.linspace(0, len(state.x) - 1, SAMPLES)).astype(int)
    x = state.x[picks].copy()
    x[x == 0] = 1e-12 * (state.x[1] - state.x[0])  # beside the origin of a radius
    symbol = symbols(form, params, state.t, x, state.jets()[picks], state.scalars)[0]
    finite = np.isfinite(symbol.A + symbol.spatial(1.0)).all(axis=(1, 2))
    keep = finite & np.append(True, np.diff(picks) > 0)
    if not keep.any():
        raise ProblemError(
            f"{form.source}: the equations are not finite at this state. "
            "Check [initial] and [guess]."
        )
    return state.x[picks][keep], Symbol(*(array[keep] for array in symbol))


def sparse(matrix: Banded, nodes: int) -> scipy.sparse.csr_array:
    """Return a SciPy matrix whose unknowns are numbered node by node."""
    n, k = matrix.size, np.arange(nodes)
    total = scipy.sparse.csr_array((n * nodes, n * nodes))
    for (i, j, s), value in matrix.diagonals().items():
        place = (k * n + i, (k + s) % nodes * n + j)
        total += scipy.sparse.csr_array((np.asarray(value, dtype=float), place), shape=total.shape)
    return total
