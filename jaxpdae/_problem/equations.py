"""Equations as text, and as pointwise functions, lowered to the one form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax

from .._errors import ProblemError
from .._graph.nodes import Node, node, walk
from .._graph.operations import Kind, roughest
from .drifts import with_drift_fluxes
from .expressions import evaluate
from .form import Point, Values
from .setting import Setting, listed, vector


@dataclass(frozen=True, eq=False)
class Parsed:
    """The pointwise function of some graphs. The attributes are the arguments of `evaluate`."""

    roots: Sequence[Node]
    power: int
    fluxes: Sequence[Node] = ()
    gradients: Sequence[Node] = ()

    def __call__(self, at: Point, params: Any) -> Values:
        return evaluate(self.roots, at, params, self.power, self.fluxes, self.gradients)


def _is_differenced(current: Node) -> bool:
    """Say whether this is an x-derivative of more than a field, to be taken on the grid."""
    if current.op not in ("dx", "dxx", "div"):
        return False
    if "field" not in current.uses:
        return roughest(current) >= Kind.KINK  # which the chain rule would not see
    return current.op == "div" or current.args[0].op != "field"


def _is_flux(current: Node) -> bool:
    if not _is_differenced(current):
        return False
    holds_slopes = any(part.op in ("dx", "div") for part in walk(current.args))
    return "field" in current.uses or current.op != "dx" or holds_slopes


def parsed_equations(setting: Setting, equations: Any) -> list[tuple[str, Node]]:
    source, n, k = setting.source, len(setting.fields), len(setting.scalars)
    texts = listed(equations, f"{source}, equations")
    if len(texts) != n + k:
        scalars = f" and {k} scalar(s)" if k else ""
        raise ProblemError(
            f"{source}: {len(texts)} equation(s) for {n} field(s){scalars}. "
            "Give one for each; boundary equations go in [boundary]."
        )
    for name, value in setting.parameters.items():
        if not (isinstance(value, float) or callable(value)):
            raise ProblemError(
                f"{source}, [parameters]: '{name}' must be one number, a jaxpdae.Table or a "
                "function."
            )
    return [
        (text, setting.parse(text, f"equation {i + 1}", equation=True))
        for i, text in enumerate(texts)
    ]


def from_nodes(roots: list[Node], power: int) -> dict[str, Any]:
    """Split equations of at most second order into residuals, fluxes and potentials."""
    roots = [with_drift_fluxes(root) for root in roots]
    outer = [found for found in walk(roots, stop=_is_flux) if _is_flux(found)]
    inner = [node("dx", *f.args) if f.op == "dxx" else f.args[0] for f in outer]
    within = walk([*roots, *inner], stop=lambda part: _is_differenced(part) or part.op == "dt")
    gradients = [p for p in within if _is_differenced(p) and p not in outer and p.op != "dxx"]
    potentials = [gradient.args[0] for gradient in gradients]
    return {
        "residual": Parsed(roots, power, outer, gradients),
        "flux": Parsed(inner, power, (), gradients),
        "potentials": Parsed(potentials, power),
        "potential_count": len(potentials),
        "radial": tuple(found.op == "div" for found in outer),
    }


def from_callables(
    setting: Setting, residual: Callable[..., Any], flux: Callable[..., Any] | None
) -> dict[str, Any]:
    n = len(setting.fields)

    def pointwise(p: Point, params: Any) -> Values:
        return vector(residual, p.t, p.x, p.u, p.ut, p.ux, p.uxx, params)

    def fluxes(p: Point, params: Any) -> Values:
        return vector(flux, p.t, p.x, p.u, p.ux, params) if flux else ()

    def total(point: Point, params: Any) -> Values:
        values = pointwise(point, params)
        return tuple(r + w for r, w in zip(values, point.w, strict=True)) if flux else values

    probe = Point(0.0, 0.0, *[(0.0,) * n] * 4)
    for name, function, given in (("residual", pointwise, residual), ("flux", fluxes, flux)):
        if given is None:
            continue
        try:
            count = len(jax.eval_shape(function, probe, setting.parameters))
        except TypeError as error:
            raise ProblemError(
                f"{setting.source}: '{name}' cannot be traced by JAX: {str(error).splitlines()[0]} "
                "The signatures are residual(t, x, u, u_t, u_x, u_xx, params) and "
                "flux(t, x, u, u_x, params); use jax.numpy in them."
            ) from error
        if count != n:
            raise ProblemError(
                f"{setting.source}: '{name}' returns {count} value(s) for {n} field(s). "
                "Return one for each field."
            )
    return {
        "labels": tuple(f"residual(...)[{i}]" for i in range(n)),
        "residual": total,
        "flux": fluxes,
        "radial": (True,) * n if flux else (),
    }
