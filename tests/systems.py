"""Drawn systems of index 0 to 2 with manufactured solutions, and the many ways to type each.

A system lives on 0 < x < 1 and 0 < t < 1, and each field is level + g(t) cos(turns x + phase).
Every equation gets the source, and every condition the value, that makes this its solution.
"""

import itertools
import re
from typing import NamedTuple

import numpy as np


class Kind(NamedTuple):
    """`conditions` and the spellings of each equation are expressions that equal their data."""

    index: int
    equations: tuple[tuple[str, ...], ...]  # the first spelling has derivatives of fields only
    conditions: tuple[tuple[str, str], ...]  # (side, expression); "either" and "both" are sides too
    starts: str  # the fields with initial values
    moving: str = ""  # the fields that are velocities or densities, and so stay positive
    convects: bool = False


_HEAT = ("dt(u) - 0.3*dxx(u) + w", "dt(u) + w - dx(0.3*dx(u))", "w + dt(u) + 0.3*dx(-dx(u))")
_MOMENTUM = (
    "dt(u) + u*dx(u) + dx(w) + u",
    "dt(u) + dx(u^2/2 + w) + u",
    "u + dx(w) + dt(u) + dx(u^2)/2",
)
_PIPE = (("either", "u"), ("either", "w"))

# fmt: off
KINDS = {
    "reaction": Kind(0, (_HEAT, ("dt(w) - dxx(w) - u + w^3", "dt(w) - dx(dx(w)) + w*w*w - u")),
                     (("both", "u"), ("left", "dx(w)"), ("right", "dx(w) + 2*w")), "uw"),
    "store": Kind(0, (_HEAT, ("dt(w) - 3*u + sinh(w)", "sinh(w) + dt(2*w)/2 - 3*u")),
                  (("left", "u"), ("right", "dx(u)")), "uw"),
    "carried": Kind(0, (("dt(u) + dx(u) + u*w", "dt(u) + dx(2*u)/2 + w*u"),
                        ("dt(w) - dx(w) - 0.1*dxx(w) - u", "dt(w) - dx(w + 0.1*dx(w)) - u")),
                    (("left", "u"), ("both", "w")), "uw", convects=True),
    "sound": Kind(0, (("dt(u) + dx(w)",), ("dt(w) + 2*dx(u) + w", "dt(w) + dx(2*u) + w")),
                  (("left", "u"), ("right", "w - 0.5*u")), "uw", convects=True),
    "echo": Kind(0, (("dt(u) + dx(u)",), ("dt(w) - 2*dx(w)", "dt(w) - dx(2*w)")),
                 (("left", "u - 0.5*w"), ("right", "w + u")), "uw", convects=True),
    "state": Kind(1, (_HEAT, ("w^3 + w - 10*u", "w*(1 + w^2) - 10*u")), (("both", "dx(u)"),), "u"),
    "potential": Kind(1, (_HEAT, ("dxx(w) - sinh(w) + u", "dx(dx(w)) + u - (exp(w) - exp(-w))/2")),
                      (("both", "u"), ("left", "w"), ("right", "dx(w)")), "u"),
    "drift": Kind(1, (("dt(u) + w*dx(u) + u*dx(w) - 0.2*dxx(u)", "dt(u) + dx(w*u - 0.2*dx(u))"),
                      ("dx(w) + 0.5*w - 0.3*u", "dx(2*w)/2 - 0.3*u + w/2")),
                  (("both", "u"), ("either", "w")), "u", "u", convects=True),
    "control": Kind(2, (_HEAT, ("u^3 + u", "u*(u^2 + 1)")), (), "u"),
    "heated": Kind(2, (("dt(u) - dxx(w) + u", "dt(u) + u - dx(dx(w))"), ("dxx(u) - u",)),
                   (("both", "u"), ("both", "w")), "u"),
    "pipe": Kind(2, (_MOMENTUM, ("dx(u)", "dx(3*u)/3")), _PIPE, "", "u", convects=True),
    "viscous pipe": Kind(2, (tuple(f"{text} - 0.1*dxx(u)" for text in _MOMENTUM),
                             ("dx(u) + 0.3*u",)),
                         _PIPE, "u", "u", convects=True),
    "nozzle": Kind(2, (_MOMENTUM, ("(1 + 2*u)*dx(u)", "dx(u + u^2)")), _PIPE, "u", "u",
                   convects=True),
    "tracer": Kind(2, (tuple(f"{text} - c" for text in _MOMENTUM), ("dx(u)",),
                       ("dt(c) + u*dx(c) + c*dx(u)", "dt(c) + dx(u*c)")),
                   (*_PIPE, ("left", "c")), "c", "u", convects=True),
    "forced": Kind(2, (("dt(u) + u*dx(u) + w", "dt(u) + dx(u^2/2) + w"), ("u + u^2",)), (), "", "u",
                   convects=True),
    "two streams": Kind(2, (_MOMENTUM,
                            ("dt(c) + c*dx(c) + dx(w) + c - u", "dt(c) + dx(c^2/2 + w) + c - u"),
                            ("u + c",)),
                        (("left", "u"), ("either", "w")), "u", "uc", convects=True),
    # In these, several equations could govern a field, or several conditions close an equation.
    "mixed": Kind(0, (("dt(u) + dt(w) - dxx(u) - dxx(w) + w",),
                      ("dt(u) - dt(w) - dxx(u) + dxx(w)",)),
                  (("both", "u"), ("left", "dx(w)"), ("right", "w + u")), "uw"),
    "membrane": Kind(0, (_HEAT, ("dt(w) - dxx(w) - u",)),
                     (("both", "u - w"), ("both", "0.3*dx(u) + dx(w)")), "uw"),
    "marched": Kind(1, (("dx(u) + dx(w) + c",), ("dx(u) - dx(w) + u",), ("dt(c) + c - w",)),
                    (("left", "u + w"), ("right", "u - w")), "c"),
    "valves": Kind(2, (_MOMENTUM, ("dx(u)",)), (("left", "w + 3*u"), ("right", "w - 2*u")), "u",
                   "u", convects=True),
}
# fmt: on


class System(NamedTuple):
    name: str
    waves: dict[str, tuple[float, str, str, float, float]]  # level, g, its rate, turns, phase
    conditions: tuple[tuple[str, str], ...]

    @property
    def kind(self):
        return KINDS[self.name]


class Typing(NamedTuple):
    """How a system is put into words. None of it changes the problem.

    Scales, shifts and weights are numbers, or the names of parameters.
    """

    spelling: int = 0
    order: int | None = None  # a seed, for the order of equations, conditions and fields
    names: dict[str, str] = {}  # noqa: RUF012
    scales: dict[str, float] = {}  # noqa: RUF012
    shifts: dict[str, float] = {}  # noqa: RUF012  (typed = scale*(field + shift))
    weights: tuple[float, ...] = ()  # factors on the equations, in turn, and then on the conditions
    mirrored: bool = False
    axis: str | None = None  # along which it lies in a box


_COURSES = (
    ("0.5*exp(-t)", "-0.5*exp(-t)", lambda t: 0.5 * np.exp(-t)),
    ("0.5*sin(2*t)", "cos(2*t)", lambda t: 0.5 * np.sin(2 * t)),
)
"""g as text, its rate, and g in NumPy."""


def draw_system(seed):
    """The kinds take turns, so that any `len(KINDS)` seeds in a row draw each of them."""
    rng, name = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]
    kind, waves = KINDS[name], {}
    for field in "uwc"[: len(kind.equations)]:
        g, rate = _COURSES[rng.integers(2)][:2]
        level = rng.uniform(1, 2) if field in kind.moving else rng.integers(2)
        waves[field] = (float(level), g, rate, rng.uniform(1, 3), rng.uniform(0, 6))
    conditions = []
    for side, text in kind.conditions:
        sides = {"both": ["left", "right"], "either": [("left", "right")[rng.integers(2)]]}
        conditions += [(one, text) for one in sides.get(side, [side])]
    return System(name, waves, tuple(conditions))


def exact(system, t, x):
    """Return the solution (fields, times, nodes)."""
    courses = {g: course for g, _, course in _COURSES}
    t, x = np.asarray(t)[:, None], np.asarray(x)[None]
    waves = system.waves.values()
    return np.array([level + courses[g](t) * np.cos(k * x + a) for level, g, _, k, a in waves])


def draw_typing(seed):
    """Return a way to type any system, which differs from the plain one in every respect."""
    rng = np.random.default_rng([seed, 1])

    def powers(count):
        return (10.0 ** rng.choice([-20, 0, 20], count)).tolist()

    return Typing(
        spelling=int(rng.integers(1, 3)),
        order=seed,
        names=dict(zip("uwc", rng.permutation(["a", "m", "q"]).tolist(), strict=True)),
        scales=dict(zip("uwc", rng.permutation([1e-20, 1e20, 1.0]).tolist(), strict=True)),
        shifts={"uw"[rng.integers(2)]: 300.0},
        weights=tuple(powers(3)),
        mirrored=bool(rng.integers(2)),
    )


def untyped(solution, system, typing, parameters=None):
    """Return the frames (fields, times, nodes) in the plain typing's terms."""
    found = []
    for field in system.waves:
        values = np.asarray(solution[typing.names.get(field, field)])
        if typing.axis:
            values = np.moveaxis(values, 1 + "xy".index(typing.axis), 1)
            np.testing.assert_allclose(np.ptp(values, axis=2), 0, atol=1e-8 * np.abs(values).max())
            values = values[:, :, 0]
        scale, shift = typing.scales.get(field, 1), typing.shifts.get(field, 0)
        scale, shift = ((parameters or {}).get(number, number) for number in (scale, shift))
        found.append((values[:, ::-1] if typing.mirrored else values) / scale - shift)
    return np.array(found)


_FIELD = re.compile(r"\b(dt|dx|dxx)\(([uwc])\)|\b([uwc])\b|\b(dx)\(")


def typed(system, typing=Typing(), at_rest=False):  # noqa: B008
    """Return the keys of `Problem.from_equations`. With `at_rest`, the data stay as at t = 1."""
    axis, sign = typing.axis or "x", "-" if typing.mirrored else ""
    names = {field: typing.names.get(field, field) for field in system.waves}
    definitions = {"place": f"1 - {axis}" if typing.mirrored else axis}
    for field, (level, g, rate, turns, phase) in system.waves.items():
        if at_rest:
            g, rate = g.replace("t)", "1)"), "0"
        angle = f"{turns!r}*place + {phase!r}"
        definitions |= {
            f"{field}_": f"{level!r} + {g}*cos({angle})",
            f"{field}_dt": f"{rate}*cos({angle})",
            f"{field}_dx": f"-{g}*{turns!r}*sin({angle})",
            f"{field}_dxx": f"-{g}*{turns**2!r}*cos({angle})",
        }

    def data(text):
        return _FIELD.sub(lambda m: f"{m[2] or m[3]}_{m[1] or ''}", text)

    def unknown(match):
        operator, field = match[1] or match[4], match[2] or match[3]
        factor = "(-1)*" if sign and operator == "dx" else ""
        operator = operator and operator.replace("x", axis)
        if not field:
            return f"{factor}{operator}("
        text = f"{operator}({names[field]})" if operator else names[field]
        text += f"/{typing.scales[field]}" if field in typing.scales else ""
        text += f" - {typing.shifts[field]}" if field in typing.shifts and not operator else ""
        return text if text.isidentifier() else f"({factor}{text})"

    def value(field):
        return f"{typing.scales.get(field, 1)}*({field}_ + {typing.shifts.get(field, 0)})"

    def ordered(items):
        if typing.order is None:
            return list(items)
        rng = np.random.default_rng([typing.order, len(items)])
        return [items[k] for k in np.roll(rng.permutation(len(items)), 1)]

    weights = itertools.cycle(typing.weights)

    def stated(text, plain):
        sides = _FIELD.sub(unknown, text), data(plain)
        if typing.weights:
            weight = next(weights)
            sides = [f"{weight}*({side})" for side in sides]
        return " = ".join(sides)

    equations = [
        stated(spellings[typing.spelling % len(spellings)], spellings[0])
        for spellings in system.kind.equations
    ]
    ends = ("left", "right") if axis == "x" else ("bottom", "top")
    boundary = {
        end: ordered([stated(c, c) for s, c in system.conditions if s == side])
        for end, side in zip(ends, ("right", "left") if sign else ("left", "right"), strict=True)
    }
    domain = {"x": [0, 1], "t": [0, 1]}
    if typing.axis:
        domain["y"] = [0, 1]
        across, walls = ("y", ("bottom", "top")) if axis == "x" else ("x", ("left", "right"))
        held = " ".join(text for _, text in system.conditions)
        slopes = [f"d{across}({names[field]}) = 0" for field in names if field in held]
        boundary |= dict.fromkeys(walls, slopes)
    return {
        "fields": ordered(list(names.values())[:: 1 if typing.order is None else -1]),
        "equations": ordered(equations),
        "definitions": definitions,
        "domain": domain,
        "boundary": boundary,
        "initial": {
            names[field]: f"{0.5 if at_rest else 1}*{value(field)}" for field in system.kind.starts
        },
        "guess": {
            names[field]: f"{typing.scales.get(field, 1)}*{shift}"
            for field, shift in typing.shifts.items()
            if field not in system.kind.starts
        },
        "exact": {names[field]: value(field) for field in names},
    }
