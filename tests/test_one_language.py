"""What a line accepts, a box accepts, and the other way round."""

import jax
import numpy as np
import pytest
from boxes import SQUARE, errors_of, manufactured, plate, quietly

from jaxpdae import Problem, ProblemError, analyze, solve

BORDER = 0.4321
LAYERS = {"k": f"where(x < {BORDER}, 1, 10)", "g": f"(x > {BORDER})", "h": "1 + 4*g"}
SIDEWAYS, UPRIGHT = ("left", "right"), ("bottom", "top")


def flux_through_layers(ratio):
    """The flux in the first layer, between the values 1 and 0, if the second conducts better."""
    return 1 / (BORDER + (1 - BORDER) / ratio)


# Each with the factor by which the jump raises the integrating factor.
PRODUCT_RULES = {
    "lap(U) + dot(grad(log(k)), grad(U))": 10,
    "2*lap(U) - dx(U)*dx(where(g, 5003, 5000))": np.exp(-1.5),
    "3*lap(U) - 3*k*dx(1/k)*dx(U)": 10,
    "lap(U) + dx(U)*dx(sqrt(k))/sqrt(k)": 10**0.5,
    "lap(U) + k*dx(k)*dx(U)/50": np.exp(0.99),
    "div(k*grad(U)) + k*dx(g)*dx(U)": 10 * np.e,
    "(k + 2)*lap(U) + dx(k)*dx(U)": 4,
    "k*h*lap(U) + (k*dx(h) + h*dx(k))*dx(U)": 50,
    "(lap(U) + 2*dx(g)*dx(U)) + 3*lap(U)": np.exp(0.5),
    "lap(U) + x*dx(g)*dx(U)": np.exp(BORDER),
}


@pytest.mark.parametrize(
    ("domain", "grid", "count"), [({"x": [0, 1]}, 100, len(PRODUCT_RULES)), (SQUARE, (20, 4), 2)]
)
def test_a_product_rule_across_a_jump_in_any_spelling(domain, grid, count):
    rules = {f"u{j}": rule for j, rule in enumerate([*PRODUCT_RULES.items()][:count])}
    place = "0.1, 0.5" if "y" in domain else "0.1"
    problem = Problem.from_equations(
        fields=list(rules),
        equations=[f"{text.replace('U', name)} = 0" for name, (text, _) in rules.items()],
        definitions=LAYERS,
        domain=domain,
        boundary={
            "all": [f"{name} = 1" for name in rules],
            "right": [f"{name} = 0" for name in rules],
        }
        | dict.fromkeys(UPRIGHT if "y" in domain else (), [f"dn({name}) = 0" for name in rules]),
        outputs={f"q{name}": f"at(-dx({name}), {place})" for name in rules},
    )
    run = quietly(problem, grid=grid)
    found = [run[f"q{name}"][0] for name in rules]
    np.testing.assert_allclose(found, [flux_through_layers(r) for _, r in rules.values()], 1e-3)


@pytest.mark.parametrize("domain", [{"x": [0, 1]}, SQUARE])
@pytest.mark.parametrize(
    "terms",
    [
        "dx(k)*dx(T)",
        "(1 + T^2)*dxx(T) + dx(k)*dx(T)",
        "(1 + g)*dxx(T) + dx(k)*dx(T)",
        "dxx(T) + dx(k)*dx(T)^2",
        "dxx(T) + dx(k*T)*dx(T)",
        "dxx(T) + (dx(k) + dx(T))^2",
        "dxx(T) + dx(g)*dx(T) + dxx(g)*T",
    ],
)
def test_a_spike_times_a_slope_is_otherwise_refused(domain, terms):
    keys = {"fields": ["T"], "definitions": LAYERS, "domain": domain | {"t": [0, 1]}}
    with pytest.raises(ProblemError, match="derivative of a jump"):
        Problem.from_equations(equations=[f"dt(T) = {terms}"], **keys)


def test_a_ramp_is_no_jump_unless_its_parameters_can_make_one():
    keys = {"fields": ["T"], "domain": {"x": [0, 1], "t": [0, 1]}, "parameters": {"a": 1, "b": 1}}
    ramp = Problem.from_equations(equations=["dt(T) = dx(where(x < a/2, x, a/2))*dx(T)"], **keys)
    assert ramp.fields == ("T",)
    for data in ("where(x < 2, x, 7)", "where(x < 2*a, x, 2*a)"):  # which switch outside the domain
        assert Problem.from_equations(equations=[f"dt(T) = dx({data})*dx(T)"], **keys).fields
    with pytest.raises(ProblemError, match="derivative of a jump"):
        Problem.from_equations(equations=["dt(T) = dx(x + where(x < 0.5, a, b))*dx(T)"], **keys)


def test_a_conductivity_that_vanishes_needs_no_logarithm():
    keys = {"fields": ["c"], "domain": {"x": [0, 1], "t": [0, 9]}, "initial": {"c": "x < 0.25"}}
    problem = Problem.from_equations(
        equations=["dt(c) = k*dxx(c) + dx(k)*dx(c)"],
        definitions={"k": "(0.4*(x < 0.4375))^1.5"},
        boundary={"all": ["dn(c) = 0"]},
        **keys,
    )
    np.testing.assert_allclose(quietly(problem, grid=8)["c"][-1, :4], 0.25 / 0.4375, rtol=1e-4)


@pytest.mark.slow
def test_plates_under_an_even_load():
    """The deflections in the middle are those of Timoshenko's tables."""
    clamped, supported = ["c = 0", "dn(c) = 0"], ["s = 0", "lap(s) = 0"]
    problem = Problem.from_equations(
        fields=["c", "s", "m"],
        equations=["lap(lap(c)) = 1", "lap(lap(s)) = 1", "lap(lap(m)) = 1"],
        domain=SQUARE,
        boundary=dict.fromkeys(SIDEWAYS, [*clamped, *supported, "dx(m) = 0", "m = 0"])
        | dict.fromkeys(UPRIGHT, [*clamped, *supported, "m = 0", "lap(m) = 0"]),
    )
    run = solve(problem, grid=40)
    assert run.fields == ("c", "s", "m")
    np.testing.assert_allclose(run.u[0, 20, 20], [0.00126532, 0.00406235, 0.00191714], rtol=0.007)
    np.testing.assert_allclose(run.u[0, 0], 0, atol=1e-12)


def orthotropic_plate():
    sides = {
        "left": ["w", "dx(w)"],
        "right": ["w", "dxx(w) + 0.3*dyy(w)"],
        "bottom": ["dy(w)", "dyyy(w)"],
        "top": ["w", "dyy(w)"],
    }
    terms = "dxx((2 + x)*dxx(w)) + 1.4*dx(dy(dx(dy(w)))) + dyyyy(w)"
    return manufactured({"w": "sin(2*x + 0.3)*cos(y - 0.6)"}, [terms], sides, SQUARE)


@pytest.mark.slow
def test_fourth_derivatives_with_conditions_of_every_order():
    problem = orthotropic_plate()
    coarse, fine = (errors_of(quietly(problem, grid=grid))[0] for grid in (12, 24))
    assert np.log2(coarse / fine) > 1.75 and fine < 2e-3


@pytest.mark.slow
def test_phase_separation_between_walls():
    """A small wave grows at the rate of linear theory, and the total is kept."""
    problem = Problem.from_equations(
        fields=["c"],
        equations=["dt(c) = lap(mu)"],
        definitions={"mu": "c^3 - c - 0.01*lap(c)"},
        domain=SQUARE | {"t": [0, 0.1]},
        boundary={"all": ["dn(c) = 0", "dn(mu) = 0"]},
        initial={"c": "0.1 + 1e-3*cos(pi*x)*cos(pi*y)"},
        outputs={"total": "integral(c)"},
    )
    run, square = solve(problem, grid=24, times=2, rtol=1e-7), 2 * np.pi**2
    rate = np.log((run["c"][1, 6, 6] - 0.1) / (run["c"][0, 6, 6] - 0.1)) / 0.1
    assert rate == pytest.approx(square * (0.97 - 0.01 * square), rel=0.01)
    np.testing.assert_allclose(run["total"], 0.1, rtol=1e-9)
    assert analyze(problem, grid=24).equation_types == ["parabolic"]


@pytest.mark.slow
def test_a_clamped_plate_that_moves_with_rotary_inertia():
    shape = "cos(3*t)*sin(2*x + 0.3)*cos(y - 0.6)"
    problem = Problem.from_equations(
        fields=["w"],
        equations=["dtt(2*w - 0.1*lap(w)) + lap(lap(w)) = (25 - 9*2.5)*a"],
        definitions={"a": shape},
        domain=SQUARE | {"t": [0, 0.3]},
        boundary={"all": ["w = a", "dn(w) = dn(a)"]},
        initial={"w": "a", "dt(w)": 0},
        outputs={"w_exact": "a"},
    )
    assert errors_of(quietly(problem, grid=12, times=2, rtol=1e-4))[0] < 5e-4


def test_a_start_for_fields_that_are_not_under_dt():
    """The vorticity follows from the stream function, and two amounts from their sum and ratio."""
    problem = Problem.from_equations(
        fields=["psi", "w", "a", "b", "total", "ratio"],
        equations=[
            "dt(w) = lap(w)",
            "lap(psi) = -w",
            "dt(a) = -a",
            "dt(b) = a",
            "total = a + b",
            "ratio*a = b",
        ],
        parameters={"r": 3.0},
        domain=SQUARE | {"t": [0, 0.02]},
        boundary={"all": ["dn(w) = 0", "psi = 0"]},
        initial={"psi": "sin(pi*x)*sin(pi*y)", "total": "1 + x", "ratio": "r"},
    )
    run = quietly(problem, grid=16, times=2)
    wave = np.outer(np.sin(np.pi * run.x), np.sin(np.pi * run.y))
    np.testing.assert_allclose(run["psi"][0], wave, atol=2e-3)
    np.testing.assert_allclose(run["w"][0, 2:-2, 2:-2], 2 * np.pi**2 * wave[2:-2, 2:-2], rtol=0.01)
    np.testing.assert_allclose(run["a"][1, :, 5], (1 + run.x) / 4 * np.exp(-0.02), rtol=1e-4)


def test_integrals_over_a_part_of_a_box():
    outputs = {
        "part": "integral(T, 0.13, b, 0.2, 0.71)",
        "turned": "integral(T, b, 0.13, 0.2, 0.71)",
        "average": "mean(dx(T), 0.13, b, 0, 1)",
        "layer": "integral(1 + 99*(x > 0.3), 0, 0.3, 0, 1)",
        "strip": "integral(T, 0.52, 0.5201, 0, 1)",
    }
    closed = {"all": ["dn(T) = dn(x*y)"]}
    problem = plate(boundary=closed, start="x*y", parameters={"b": 0.77}, outputs=outputs)

    def read(b):
        run = solve(problem, {"b": b}, grid=24, times=2)
        return [run[name][-1] for name in outputs]

    found, slopes = jax.jvp(read, (0.77,), (1.0,))
    across = (0.71**2 - 0.2**2) / 2
    part = (0.77**2 - 0.13**2) / 2 * across
    np.testing.assert_allclose(found, [part, -part, 0.5, 0.3, 0.26e-4], rtol=3e-3)
    assert slopes[0] == pytest.approx(0.77 * across, rel=0.01)


FREE_EDGE = ["dxx(T) + 0.3*dyy(T) = 0", "dxxx(T) + 1.7*dx(dyy(T)) = 0"]
CLAMPED = {"all": ["T = 0", "dn(T) = 0"]}


@pytest.mark.parametrize(
    ("equation", "boundary", "words"),
    [
        ("dt(T) = lap(lap(T))", CLAMPED, "ill-posed"),
        ("dt(T) = -lap(lap(T))", CLAMPED | {"right": FREE_EDGE}, "free edge"),
        (
            "dt(T) = -lap((1 + x)*lap(T))",
            CLAMPED | {"right": ["dn(T) = 0", "dn(lap(T)) = 0"]},
            "clamped on the opposite side",
        ),
        ("dt(T) + dxxx(T) = dyy(T)", None, "odd order"),
        ("dt(T) = lap(T)", {"all": ["dx(dy(T)) + T = 0"]}, "cannot take on a side"),
        ("dt(T) = lap(T) + integral(T, 0, x, 0, 1)", None, "must be a number"),
        ("dt(T) = lap(T) + integral(T, 0, 1)", None, "takes 1 or 5"),
        ("dt(T) = lap(T) + mean(T, 0, 1, 0, 2)", None, "y = 2 is outside"),
        ("dt(T) = lap(T) + at(T, 0.5, y)", None, "fixed places"),
    ],
)
def test_what_a_box_cannot_do_is_refused_by_name(equation, boundary, words):
    with pytest.raises(ProblemError, match=words):
        solve(plate(equation, boundary), grid=8)
