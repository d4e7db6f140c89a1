"""What kind of equation each row is, and which field it governs."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._errors import ProblemError, quoted
from .._linalg.graphs import best_matching, components
from .._problem.dependence import pattern
from .._problem.form import Form, Point, Values, along, replaced
from .reduction import reduce_rows
from .symbol import Samples, generic_samples


@dataclass(frozen=True)
class Waves:
    """Equations whose first-order terms carry waves together, with the fields they govern."""

    rows: tuple[int, ...]
    fields: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Structure:
    """Patterns are (equations, fields) unless noted."""

    form: Form  # with hidden constraints in rows of their own
    samples: Samples
    mass: np.ndarray
    order: np.ndarray  # highest x-derivative; -1 where the field is absent or only under dt
    convective: np.ndarray  # first-order terms, diffusion aside
    fluxes: np.ndarray  # (equations, fluxes)
    flux_slopes: np.ndarray  # (fluxes, fields)
    jumps: np.ndarray  # (equations,) a coefficient outside the fluxes may jump in x
    own: tuple[int, ...]  # the field that each equation advances or determines
    lead: tuple[int, ...]  # the field through which it needs boundary conditions
    mass_varies: bool  # with t or u
    mass_may_vanish: bool  # it is more than plain numbers
    autonomous: bool

    @property
    def differential(self) -> np.ndarray:
        return np.asarray(self.mass.any(axis=1))

    def needs(self, row: int) -> int:
        """Return how many boundary conditions the row adds to the total."""
        return max(0, int(self.order[row, self.lead[row]]))

    def is_ode_in_x(self, row: int) -> bool:
        own_order = self.order[row, self.own[row]]
        return not self.differential[row] and own_order == 1 == self.order[row].max()

    def waves(self, first_order_only: bool = False) -> list[Waves]:
        """Group the rows; pointwise constraints, such as an equation of state, pass waves on."""
        pointwise = ~self.differential & (self.order.max(axis=1) == 0)
        moving = self.differential.copy()
        if first_order_only:
            moving &= [self.needs(i) == 1 for i in range(len(moving))]
        links = (self.convective | self.mass) & moving[:, None]
        links |= (self.order == 0) & pointwise[:, None]
        found = []
        for rows in components(links[:, list(self.own)]):
            fields = tuple(self.own[i] for i in rows)
            if (self.convective & moving[:, None])[np.ix_(rows, fields)].any():
                found.append(Waves(rows, fields))
        return found


def _matching(form: Form, weight: np.ndarray) -> tuple[int, ...]:
    pairs = best_matching(weight)
    if len(pairs) < form.size:
        idle = [name for j, name in enumerate(form.fields) if j not in pairs.values()]
        spare = next(i for i in range(form.size) if i not in pairs)
        raise ProblemError(
            f"{form.source}: no equation determines {quoted(idle)}, and {form.describe(spare)} "
            "adds nothing that the others leave open. Check that each field has an equation."
        )
    return tuple(pairs[i] for i in range(form.size))


def _mass_dependence(form: Form, params: Any) -> tuple[bool, bool]:
    def mass(point: Point, params: Any) -> Values:
        return along(lambda at: form.residual(at, params), point, ut=(1.0,) * form.size)[1]

    found = pattern(mass, form.zero_point(), params)[0]
    if found.ut.any():
        raise ProblemError(
            f"{form.source}, {form.describe(int(np.argmax(found.ut.any(axis=1))))}: not linear in "
            "the time derivatives. Add a field v with the equation 'dt(u) = v', and use v there."
        )
    varies = any(np.any(slot) for slot in (found.t, found.u, found.ux, found.uxx, found.w))
    leaves, tree = jax.tree.flatten(params)
    by_parameter = pattern(
        lambda p, _: mass(form.zero_point(), jax.tree.unflatten(tree, p.u)),
        Point(0.0, 0.0, tuple(leaves)),
        0,
    )[0]
    return varies, varies or bool(found.x.any() or by_parameter.u.any())


def find_structure(original: Form, params: Any) -> Structure:
    key = ("structure", jax.numpy.result_type(float))
    if key in original.cache:
        return original.cache[key]
    n, zero = original.size, original.zero_point()
    mass_varies, mass_may_vanish = _mass_dependence(original, params)
    samples = generic_samples(original, params)
    form, samples, first = reduce_rows(original, samples, "ut", [])
    algebraic = np.flatnonzero(~samples.equations.A.any(axis=(0, 2))).tolist()
    form, samples, second = reduce_rows(form, samples, "uxx", algebraic)

    r, jumps = pattern(form.residual, zero, params)
    f = pattern(form.flux, zero, params)[0]
    f_u, f_ux = f.u.reshape(-1, n), f.ux.reshape(-1, n)
    carried = f_u.copy()
    for j in np.flatnonzero((f_u & f_ux).any(axis=0)).tolist():
        # D(u) u_x holds u but carries nothing: it vanishes with the slope.
        def flat(point: Point, params: Any, j: int = j) -> Values:
            return form.flux(point._replace(ux=replaced(point.ux, j, np.zeros(()))), params)

        carried[:, j] = pattern(flat, zero, params)[0].u[:, j]
    mass, value = r.ut.copy(), r.u.copy()
    slope, curvature = r.ux | (r.w @ f_u), r.uxx | (r.w @ f_ux)
    convective = r.ux | (r.w @ carried)
    for i in first + second:
        a, b, c, d = (array[:, i].any(axis=0) for array in samples.equations[:4])
        mass[i], curvature[i], slope[i], convective[i], value[i] = a, b, c, c, d
    order = np.select([curvature, slope, value], [2, 1, 0], -1)

    present = mass | (order >= 0)
    for i in np.flatnonzero(~present.any(axis=1)).tolist():
        raise ProblemError(f"{form.source}, {form.describe(i)}: it holds no field. Name one.")
    # Among equal choices, take one whose entries do not cancel at a generic state.
    size = np.abs(samples.equations.A[samples.inner[0]])
    nudge = 1e-4 * np.log(np.where(size > 0, size, 1.0))
    own = _matching(form, np.where(present, 10.0 * mass + np.maximum(order, 0) + nudge, -np.inf))
    tie = 0.01 * (np.arange(n)[None] == np.array(own)[:, None])
    lead = _matching(form, np.where(present, np.maximum(order, 0) + tie, -np.inf))
    ends = [pattern(side.residual, zero, params)[0].t.any() for side in form.boundary]
    original.cache[key] = Structure(
        form=form,
        samples=samples,
        mass=mass,
        order=order,
        convective=convective,
        fluxes=r.w & (f_u | f_ux).any(axis=1),
        flux_slopes=f_ux,
        jumps=r.x & bool(jumps.x),
        own=own,
        lead=lead,
        mass_varies=mass_varies,
        mass_may_vanish=mass_may_vanish,
        autonomous=not (r.t.any() or f.t.any() or any(ends)),
    )
    return original.cache[key]
