"""An answer depends on the problem, and not on how it is typed.

`python tests/draws.py 10000 10020 retyped` tries every kind of system, and later seeds try more.
"""

import numpy as np
import pytest
from draws import FIRST_SYSTEM, change_by_retyping
from problems import make
from systems import KINDS, Typing, draw_system, draw_typing, exact, typed, untyped

from jaxpdae import Problem, ProblemError, solve
from jaxpdae._space.system import system_for

pytestmark = pytest.mark.filterwarnings("error::jaxpdae.AccuracyWarning")

PLAIN_UNITS = {"U": 1.0, "W": 1.0, "u0": 0.0, "w0": 0.0, "first": 1.0, "second": 1.0}
IN_ANY_UNITS = Typing(
    scales={"u": "U", "w": "W"}, shifts={"u": "u0", "w": "w0"}, weights=("first", "second")
)
RESCALINGS = [
    *({"U": u, "W": w} for u in (1e-20, 1.0, 1e20) for w in (1e-20, 1.0, 1e20)),
    {"first": 1e20, "second": 1e-20},
    {"first": 1e-20, "second": 1e20, "U": 1e20},
]
SHIFTS = [{"u0": 300.0, "w0": -300.0}, {"u0": 1e6}, {"w0": 1e6}]


def seed_of(kind):
    return FIRST_SYSTEM + (list(KINDS).index(kind) - FIRST_SYSTEM) % len(KINDS)


def in_each_unit(keys, system, typing, changes, **options):
    """The units are parameters, so that one compiled program serves all."""
    problem = Problem.from_equations(**keys, parameters=PLAIN_UNITS)
    for change in changes:
        yield untyped(solve(problem, change, **options), system, typing, PLAIN_UNITS | change)


def structure_of(problem):
    form = problem._form
    return system_for(form, dict(problem.parameters), ("auto",) * form.size, False)


def test_units_and_levels_do_not_matter():
    system = draw_system(seed_of("potential"))
    keys = typed(system, IN_ANY_UNITS)
    plain, *others = in_each_unit(keys, system, IN_ANY_UNITS, [{}, *RESCALINGS, *SHIFTS])
    t, x = (np.linspace(0, 1, count) for count in plain.shape[1:])
    np.testing.assert_allclose(plain, exact(system, t, x), atol=1e-4)
    for frames in others[: len(RESCALINGS)]:
        np.testing.assert_allclose(frames, plain, atol=1e-7)
    for frames in others[len(RESCALINGS) :]:
        np.testing.assert_allclose(frames, plain, atol=1e-5)


def test_a_field_beside_a_large_density_and_a_ripple_on_a_high_level():
    equations = [
        "dt(n) = dxx(n) - 0.1*n",
        "w^3 + w = 10*n/1e20",
        "dt(p) = 30*q",
        "dt(q) = 30*(1e7 - p)",
    ]
    start = {"n": 1e20, "p": "1e7 + 1", "q": 0}
    solution = solve(make("n w p q", equations, ["dx(n) = 0"], ["dx(n) = 0"], start))
    np.testing.assert_allclose(solution["w"][-1], 1.924178, rtol=1e-6)
    np.testing.assert_allclose(solution["p"][-1] - 1e7, np.cos(30), atol=1e-3)


@pytest.mark.parametrize("kind", ["echo", "two streams", "marched", "valves"])
def test_ties_are_broken_by_structure(kind):
    """In each, several matchings are equally good by the orders of the derivatives alone."""
    system, choices = draw_system(seed_of(kind)), []
    for typing in (Typing(), draw_typing(1)._replace(mirrored=True, shifts={})):
        line = structure_of(Problem.from_equations(**typed(system, typing)))
        plain = {typing.names.get(name, name): name for name in system.waves}
        governed = [plain[line.form.fields[j]] for j in line.structure.own]
        ends = line.closure.ends[::-1] if typing.mirrored else line.closure.ends
        assert not line.closure.complaints
        choices.append((line.index, [{governed[i] for i in end.served} for end in ends]))
    assert choices[0] == choices[1]
    assert choices[0][0] == max(1, system.kind.index)
    if kind == "echo":
        assert choices[0][1] == [{"u"}, {"w"}]  # each where it enters


@pytest.mark.parametrize("part", ["x < 0.3", "abs(x - 0.8) < 0.005"])
def test_an_index_that_differs_in_a_part_is_refused(part):
    equations = ["dt(u) = w", f"where({part}, 0, 1)*w + u = sin(t)"]
    with pytest.raises(ProblemError, match=r"time index is at most 1 at x = .* and 2 at x = "):
        solve(make("u w", equations, initial={"u": 0}))


@pytest.mark.parametrize(
    ("coefficient", "ends", "is_no_convection"),
    [
        ("1/(1 - x)", [False, True], True),
        ("(1e4 + 1/x)", [True, False], False),
        ("exp(600*(x - 1))", [False, False], False),
    ],
)
def test_a_pole_is_told_by_its_order(coefficient, ends, is_no_convection):
    problem = make("u", [f"dt(u) = dxx(u) + {coefficient}*dx(u)"], ["u = 0"], ["u = 1"], {"u": "x"})
    structure = structure_of(problem).structure
    assert [structure.pole_at(0, side) for side in (0, 1)] == ends
    assert structure.has_pole(0) == is_no_convection


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["echo", "tracer"])
def test_a_retyped_system_has_the_same_answer(kind):
    """Respelt, reordered, renamed, shifted, rescaled and perhaps mirrored, all at once."""
    assert change_by_retyping(seed_of(kind), rtol=1e-9) < 1e-5


@pytest.mark.slow
def test_a_steady_state_is_the_same_in_any_units_and_along_either_axis_of_a_box():
    system, found = draw_system(seed_of("potential")), []
    for axis, grid in ((None, 24), ("x", (24, 4)), ("y", (4, 24))):
        typing = IN_ANY_UNITS._replace(axis=axis)
        keys = typed(system, typing, at_rest=True)
        found += in_each_unit(keys, system, typing, RESCALINGS, grid=grid, steady=True)
    line, along_x, along_y = np.split(np.array(found), 3)
    assert np.ptp(line, axis=0).max() < 1e-9
    assert np.ptp([*along_x, *along_y], axis=0).max() < 1e-9
    np.testing.assert_allclose(along_x, line, atol=3e-3)  # the two schemes' errors on this grid
    np.testing.assert_allclose(line[0], exact(system, [1], np.linspace(0, 1, 25)), atol=2e-3)
