"""The paper's convergence conditions (its section 4.1), evaluated."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._convection import convection_choices
from .._errors import ProblemError
from .._problem.parameters import overridden
from .._problem.problem import Problem
from .._runs.execution import run, strongly_typed
from .._runs.grids import axes_for
from .._runs.on_line.analysis.state import State, given_state, starting_state
from .._runs.options import Options, merged, positive
from .._runs.report import paragraph
from .._runs.schemes import plan_for
from .._semidiscrete import Data
from .._space.grid import make_mesh
from .._space.symbol import Symbol, symbols
from .._space.system import System, system_for
from .along_run import growth_of_errors, truncation_error


@dataclass(frozen=True, repr=False)
class Stability:
    """Norms are spectral, and maxima over k. None marks what does not apply; `notes` says why."""

    dt: float
    h: float
    cfl: float
    """The classical number: dt/h times the largest wave speed."""
    notes: list[str]
    C0: np.ndarray | None = None
    G0: np.ndarray | None = None
    """The matrices G0k = A/dt - C0/h + D + lambda_k B, shape (intervals - 1, n, n)."""
    regular: bool | None = None
    norm_inverse: float | None = None
    norm_inverse_A: float | None = None
    norm_inverse_B: float | None = None
    delta0: float | None = None
    """The left side of the paper's sufficient condition, which asks for delta0 < 1."""
    inverse_bound: float | None = None
    """|G0^-1|/(1 - delta0), a bound on the inverse of the step matrix, if delta0 < 1."""
    error_factors: dict[str, float] | None = None
    """The computable factors in the bound on the global error."""
    growth: np.ndarray | None = None
    """The norm of H^m ... H^1 at a few steps along the run, the last among them."""
    truncation_error: float | None = None
    """The largest norm of the scheme's residual on `[exact]`, over the steps."""

    @property
    def guaranteed(self) -> bool:
        """Whether the sufficient condition holds. If not, the scheme may well converge anyway."""
        return self.delta0 is not None and self.delta0 < 1

    def to_dict(self) -> dict[str, Any]:
        values = {key: value for key, value in vars(self).items() if key != "G0"}
        plain = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in values.items()}
        return plain | {"guaranteed": self.guaranteed}

    def __repr__(self) -> str:
        rows = {
            "CFL number": self.cfl,
            "|G0k^-1|": self.norm_inverse,
            "|G0k^-1 A|": self.norm_inverse_A,
            "|G0k^-1 B|": self.norm_inverse_B,
            "delta0": self.delta0,
            "bound on |G^-1|": self.inverse_bound,
            "largest |H^m...H^1|": None if self.growth is None else self.growth.max(),
            "truncation error": self.truncation_error,
        }
        lines = [f"Convergence conditions for dt = {self.dt:g}, h = {self.h:g}"]
        lines += [f"  {name:<21}{value:.6g}" for name, value in rows.items() if value is not None]
        if self.delta0 is not None:
            verdict = "holds" if self.guaranteed else "fails: convergence is not guaranteed by it"
            lines.append(f"  The sufficient condition delta0 < 1 {verdict}.")
        return "\n".join([*lines, *map(paragraph, self.notes)])


def _norm(matrices: np.ndarray) -> float:
    return float(np.linalg.norm(matrices, 2, axis=(-2, -1)).max())


def _matrix_form(system: System, params: Any, state: State) -> tuple[Symbol, Symbol, bool]:
    """Linearise at the state and at u = 0, with u_x = 0; say if that fits the paper's form."""
    jets = np.zeros((len(state.x), 4, system.size))
    x = np.where(state.x == 0, 1e-300, state.x)
    at_zero, at_half, at_state = (
        symbols(
            system.original,
            params,
            state.t,
            x,
            jets + np.eye(4)[0][:, None] * share * state.u[:, None],
        )[0]
        for share in (0.0, 0.5, 1.0)
    )
    pairs = [(getattr(at_state, m), getattr(at_zero, m)[:1]) for m in "ABD"]
    pairs.append((at_state.C + at_zero.C[:1], 2 * at_half.C))
    fits = all(np.abs(a - b).max() <= 1e-6 * np.abs(a).max() for a, b in pairs)
    return at_state, at_zero.at(0), fits


def _fastest_wave(system: System, symbol: Symbol) -> float:
    rows = np.flatnonzero(system.structure.differential)
    block = np.ix_(np.arange(len(symbol.A)), rows, np.array(system.structure.own)[rows])
    speeds = np.linalg.pinv(symbol.A[block]) @ np.nan_to_num(symbol.C[block])
    return float(np.abs(np.linalg.eigvals(speeds)).max(initial=0.0))


def _conditions(now: Symbol, zero: Symbol, c0: np.ndarray, dt: float, h: float) -> dict[str, Any]:
    count = len(now.C) - 1
    eigenvalues = -4 / h**2 * np.sin(np.arange(1, count) * np.pi / (2 * count)) ** 2
    g0 = zero.A / dt - c0 / h + zero.D + eigenvalues[:, None, None] * zero.B
    if np.linalg.cond(g0 / np.maximum(np.abs(g0).max(axis=2, keepdims=True), 1e-300)).max() > 1e14:
        return {"C0": c0, "G0": g0, "regular": False}
    inverse, convection = np.linalg.inv(g0), now.C[1:-1]
    size = _norm(inverse)
    delta0 = size * (_norm(convection - c0) + _norm(convection[:-1])) / h
    factors = {"G0k^-1 A": _norm(inverse @ zero.A), "G0k^-1 B": _norm(inverse @ zero.B)}
    factors["G0^-1 E3, at most"] = size * _norm(convection)
    if delta0 < 1:
        factors["1/(1 - delta0)"] = 1 / (1 - delta0)
    return {
        "C0": c0,
        "G0": g0,
        "regular": True,
        "norm_inverse": size,
        "norm_inverse_A": factors["G0k^-1 A"],
        "norm_inverse_B": factors["G0k^-1 B"],
        "delta0": delta0,
        "inverse_bound": size / (1 - delta0) if delta0 < 1 else None,
        "error_factors": factors,
    }


_LONGEST_RUN = 2_000_000


def stability(
    problem: Problem,
    params: Any = None,
    *,
    grid: Any = None,
    dt: float | None = None,
    C0: Any = None,
    state: Any = None,
    convection: Any = None,
    growth: bool = True,
) -> Stability:
    """Evaluate the conditions under which the paper proves its unsplit scheme convergent.

    `C0` is the constant part of C[u]: by default C[0], or "mean" for C at the mean state.
    `state` is as for `analyze`. `growth=False` skips the run along which the H^m are multiplied.
    """
    given = Options(grid=grid, convection=convection)
    options = merged(problem, given)
    form, n = problem._form, len(problem.fields)
    if len(form.spans) > 1:
        raise ProblemError("stability: the paper's theory is for one space dimension only.")
    if form.layout:
        raise ProblemError(
            "stability: the paper's theory is for a plain line, without regions, inner axes or "
            "ends that are not numbers."
        )
    if form.helpers or form.scalars.names or form.timeless:
        raise ProblemError(
            "stability: the paper's theory is for evolving fields alone, with first derivatives in "
            "t and at most second ones in x."
        )
    values = strongly_typed(overridden(problem.parameters, params, problem._form.source))
    nodes = axes_for(problem, given)[0]
    h, span = float(np.diff(nodes).min()), form.t[1] - form.t[0]
    dt = span / (2 * (len(nodes) - 1)) if dt is None else positive("dt", dt)
    system = system_for(
        form, problem.parameters, convection_choices(options.convection, form), True
    )
    at = (
        starting_state(system, values, nodes)
        if state is None
        else given_state(form, values, nodes, state)
    )
    now, zero, fits = _matrix_form(system, values, at)
    notes, found = [], {}
    if not fits or form.periodic or np.ptp(np.diff(nodes)) > 1e-6 * h:
        notes.append(
            "G0k, delta0 and the error bound do not apply: they need constant A, B and D, a C[u] "
            "that is linear in u, a uniform grid and two ends."
        )
    else:
        c0 = zero.C if C0 is None else C0
        if isinstance(c0, str) and c0 == "mean":
            c0 = now.C.mean(axis=0)
        if np.size(c0) != n * n or isinstance(c0, str):
            raise ProblemError(f'C0: expected a {n} by {n} matrix, or "mean".')
        found = _conditions(now, zero, np.reshape(c0, (n, n)).astype(float), dt, h)
        notes += [] if found["regular"] else ["Some G0k is singular. Try another C0 or dt."]

    data, count = Data(values, make_mesh(form, nodes)), max(1, int(span / dt + 1e-9))
    times = form.t[0] + min(dt, span) * np.arange(
        min(count, _LONGEST_RUN // len(nodes) // n + 1, 2000) + 1
    )
    if len(form.values.exact) == n:
        found["truncation_error"] = truncation_error(system, data, times, nodes)
    if growth and at.consistent:
        scheme = given.but(method="linearly-implicit", dt=dt, grid=nodes, times=times)
        solution = run(plan_for(problem, scheme), values)
        frames = np.swapaxes(solution.u, 1, 2)[:, :, : len(nodes) - form.periodic]
        if solution.ok:
            found["growth"] = growth_of_errors(system, data, times, frames)
        if not solution.ok or len(times) <= count:
            notes.append(f"The run for H^m stopped early. {solution.message}")
        if found.get("regular") and solution.ok:
            rate = State(at.t, nodes, np.diff(solution.u[:2], axis=0)[0] / dt, True, at.stated)
            moving = _matrix_form(system, values, rate)[0].C - zero.C
            found["error_factors"]["G0^-1 E4, at most"] = found["norm_inverse"] * _norm(moving)
    return Stability(dt, h, dt / h * _fastest_wave(system, now), notes, **found)
