"""Problems in two and three dimensions, made from a chosen solution by differentiating it."""

import re
import warnings

import numpy as np

import jaxpdae
from jaxpdae import Problem

SQUARE = {"x": [0, 1], "y": [0, 1]}
MOMENTUM = [
    "dt(u) + u*dx(u) + v*dy(u) + dx(p) = nu*lap(u)",
    "dt(v) + u*dx(v) + v*dy(v) + dy(p) = nu*lap(v)",
    "dx(u) + dy(v) = 0",
]


def manufactured(exact, equations, boundary, domain, given=None, **more):
    """Each of the `equations` and conditions is set equal to its value for the `exact` fields."""

    def stated(text):
        known = re.sub(r"\b\w+\b", lambda m: f"({exact[m[0]]})" if m[0] in exact else m[0], text)
        return f"{text} = {known}"

    return Problem.from_equations(
        fields=list(exact),
        equations=[stated(text) for text in equations],
        boundary={side: [stated(text) for text in texts] for side, texts in boundary.items()},
        domain=domain,
        initial={name: exact[name] for name in given or exact} if "t" in domain else None,
        exact=exact,
        outputs={f"{name}_exact": f"{text} + 0*x" for name, text in exact.items()},
        **more,
    )


def flow(boundary, domain, nu=0.1, start=("0", "0"), equations=MOMENTUM, **more):
    return Problem.from_equations(
        fields=["u", "v", "p"],
        equations=equations,
        parameters={"nu": nu},
        boundary=boundary,
        domain=domain,
        initial=dict(zip("uv", start, strict=True)),
        **more,
    )


def plate(
    equation="dt(T) = k*lap(T)", boundary=None, start="sin(pi*x)*sin(pi*y)", end=0.05, **more
):
    return Problem.from_equations(
        fields=["T"],
        equations=[equation],
        parameters={"k": 1.0} | more.pop("parameters", {}),
        boundary=boundary or {"all": ["T = 0"]},
        domain=SQUARE | ({"t": [0, end]} if end else {}) | more.pop("domain", {}),
        initial={"T": start},
        **more,
    )


def quietly(problem, *params, **options):
    """Solve on a grid that is too coarse on purpose."""
    with warnings.catch_warnings(action="ignore", category=jaxpdae.AccuracyWarning):
        return jaxpdae.solve(problem, *params, **options)


def errors_of(solution):
    """Return each field's root mean square error at the end."""
    gaps = (solution[name][-1] - solution[f"{name}_exact"][-1] for name in solution.fields)
    return np.array([np.sqrt(np.mean(np.asarray(gap) ** 2)) for gap in gaps])
