"""In a box too: jumps, pulses and totals come out right, and what does not is warned about."""

import jax
import numpy as np
import pytest
from boxes import SQUARE, plate, quietly

import jaxpdae
from jaxpdae import AccuracyWarning, Problem, ProblemError, SolveError, solve

CLOSED = {"all": ["dn(T) = 0"]}
TOTAL = {"total": "integral(T)"}


def test_layers_in_series_and_the_derivative_by_their_border():
    problem = plate(
        "div(where(abs(x - b) < w, 1e-6, 1*(x < a) + 10*(x > a))*grad(T)) = 0",
        CLOSED | {"left": ["T = 0"], "right": ["T = 1"]},
        start=0,
        end=None,
        parameters={"a": 0.37, "b": 0.2, "w": 0.0},
        outputs={"flux": "at(dx(T), 0, 0.5)"},
    )
    run = solve(problem, {"a": 0.5}, grid=(20, 4))
    exact = np.where(run.x < 0.5, run.x, 0.5 + (run.x - 0.5) / 10) / 0.55
    np.testing.assert_allclose(run["T"][0, :, 2], exact, atol=1e-8)
    flux = jax.jit(jax.value_and_grad(lambda p: solve(problem, p, grid=(20, 4))["flux"][0]))
    # A border inside a cell, on a node and on a centre, and a foil far thinner than a cell.
    for a, b in ((0.3712, 0.2013), (0.35, 0.2), (0.375, 0.225)):
        found, slopes = flux({"a": a, "b": b, "w": 1e-7})
        resistance = a + (1 - a) / 10 + 0.2
        assert found == pytest.approx(1 / resistance, rel=1e-5)
        assert slopes["a"] == pytest.approx(-0.9 / resistance**2, rel=1e-4)
        assert slopes["w"] == pytest.approx(-2e6 / resistance**2, rel=1e-4)


def test_a_short_pulse_on_a_small_spot():
    source = "exp(-((x - 0.41)^2 + (y - 0.53)^2)/0.01^2)*(abs(t - t0) < 1e-4)*1e8"
    problem = plate(
        f"dt(T) = lap(T) + {source}", CLOSED, 0, 1, parameters={"t0": 0.3}, outputs=TOTAL
    )
    assert solve(problem, grid=16, times=2)["total"][-1] == pytest.approx(2 * np.pi, rel=1e-3)


def test_a_disc_has_its_area_and_a_derivative_by_its_radius():
    problem = plate(
        boundary=CLOSED,
        start="(x - 0.5)^2 + (y - 0.5)^2 < r^2",
        parameters={"r": 0.2},
        outputs=TOTAL,
    )
    found = jax.value_and_grad(lambda r: solve(problem, {"r": r}, grid=12, times=2)["total"][-1])(
        0.2
    )
    assert found == pytest.approx((np.pi * 0.04, np.pi * 0.4), rel=0.01)


def test_a_stirred_tracer_is_conserved_and_a_front_is_warned_about():
    stirring = "dx(T*sin(pi*x)*cos(pi*y)) - dy(T*cos(pi*x)*sin(pi*y))"
    problem = plate(f"dt(T) + {stirring} = k*lap(T)", CLOSED, "x < 0.3", 1, outputs=TOTAL)
    run = solve(problem, {"k": 0.05}, grid=24, times=3)
    np.testing.assert_allclose(run["total"], 0.3, rtol=1e-10)
    assert not run.warnings
    with pytest.warns(AccuracyWarning, match="'T' .* near x = .*, y = .*finer grid"):
        assert solve(problem, {"k": 1e-4}, grid=24, times=3).doubtful


def test_a_drum():
    problem = Problem.from_equations(
        fields=["w"],
        equations=["dtt(w) = lap(w)"],
        domain=SQUARE | {"t": [0, 1]},
        boundary={"all": ["w = 0"]},
        initial={"w": "sin(pi*x)*sin(pi*y)", "dt(w)": 0},
    )
    run = solve(problem, grid=24, times=5)
    np.testing.assert_allclose(run["w"][:, 12, 12], np.cos(2**0.5 * np.pi * run.t), atol=5e-3)
    assert run.fields == ("w",) and not run.warnings


def test_stiff_reactions_take_the_general_path():
    problem = plate("dt(T) = lap(T) - 1e9*(T^2 - 1)", CLOSED, 2, 1)
    run = solve(problem, grid=6, times=2)
    assert run.stats["path"] == "general" and np.abs(run.u_end - 1).max() < 1e-6


def test_a_closed_box_keeps_its_total_when_steady():
    problem = plate("dt(T) = div((1 + T)*grad(T))", CLOSED, "k*x*y")
    final = jax.value_and_grad(lambda k: solve(problem, {"k": k}, grid=8, steady=True).u_end.mean())
    assert final(2.0) == pytest.approx((0.5, 0.25), rel=1e-5)


def test_no_steady_state_is_said_so():
    with pytest.raises(SolveError, match="no steady state"):
        solve(plate("lap(T) + 8*exp(T) = 0", start=0, end=None), grid=8)


def test_the_estimate_is_honest_and_tol_is_met():
    problem = plate(exact={"T": "exp(-2*pi^2*t)*sin(pi*x)*sin(pi*y)"})
    run = solve(problem, tol=5e-4, grid=16, times=3)
    exact = np.exp(-2 * np.pi**2 * run.t)[:, None, None] * np.outer(
        *np.sin(np.pi * np.array([run.x, run.y]))
    )
    error = np.abs(run["T"] - exact).max()
    assert error < 5e-4 and 0.5 < run.error["T"] / error < 10
    np.testing.assert_array_equal(solve(problem, times=3, **run.discretisation).u, run.u)


def test_an_inflow_needs_its_condition():
    problem = plate("dt(T) + dx(T) + dy(T) = 0", {"left": ["T = 0"]}, end=0.5)
    with pytest.raises(ProblemError, match="'T' on the bottom"):
        solve(problem, grid=8, times=2)


@pytest.mark.parametrize(
    ("equation", "options", "words"),
    [
        ("dt(T) = -lap(T)", {}, "ill-posed"),
        ("dt(T) = lap(T)", {"order": 4}, "order 2"),
        ("dt(T) = lap(T)", {"grid": 200_000}, "GiB of memory"),
        ("dt(T) = lap(T)", {"grid": (8, 8, 8)}, "2 axes"),
        ("dt(T) = div(T*grad(T))", {"method": "splitting"}, "not plain diffusion"),
        ("dt(T) = lap(T) + t", {"steady": True}, "must not depend on t"),
        ("dt(T) = -lap(lap(T))", {}, "'T' needs two conditions"),
        ("dt(T) = grad(T)", {}, "a vector stands where"),
        ("dt(T) = div(T)", {}, "div needs a vector"),
        ("dt(T) = dzz(T)", {}, "no axis z"),
        ("dt(T) = dn(T)", {}, "belongs in .boundary"),
        ("dt(T) = lap(T) + at(T, 0.5)", {}, "takes 3"),
        ("dt(T) = lap(T) + at(T, 0.5, 2)", {}, "y = 2 is outside"),
    ],
)
def test_refusals(equation, options, words):
    with pytest.raises(ProblemError, match=words):
        solve(plate(equation), **options)


def test_the_vector_words_on_a_line_and_names_that_win():
    problem = Problem.from_equations(
        fields=["y"],
        equations=["div(dy*grad(y)) + lap*dot(grad(y), grad(x)) = 0*lap(y)"],
        parameters={"dy": 2.0, "lap": 0.0},
        domain={"x": [0, 1]},
        boundary={"left": ["dn(y) = 1"], "right": ["y = 0"]},
    )
    run = quietly(problem, grid=8)
    np.testing.assert_allclose(run["y"][0], 1 - run.x, atol=1e-9)
    with pytest.raises(ProblemError, match="one space dimension"):
        jaxpdae.stability(plate(), dt=0.1)


def test_a_narrow_spot_that_moves():
    source = "exp(-((x - 0.3 - 0.4*t)^2 + (y - 0.53)^2)/w^2)/(pi*w^2)"
    problem = plate(
        f"dt(T) = lap(T) + {source}", CLOSED, 0, 1, parameters={"w": 0.02}, outputs=TOTAL
    )
    assert quietly(problem, grid=16, times=3)["total"][-1] == pytest.approx(1, rel=2e-3)
    assert any(
        "the data" in text for text in quietly(problem, {"w": 0.005}, grid=16, times=3).warnings
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (plate("dt(T) = lap(T) + 40*T*(1 - T)", start=0), "is unstable"),
        (plate("div((1 + T^2)*grad(T)) = 0", CLOSED, "1 + x", None), "one of many"),
    ],
)
def test_a_steady_state_that_is_in_doubt(problem, words):
    with pytest.warns(AccuracyWarning, match=words):
        solve(problem, grid=8, steady=True)


@pytest.mark.slow
def test_a_tol_that_is_out_of_reach(monkeypatch):
    monkeypatch.setattr("jaxpdae._runs.on_box.refinement._MOST_POINTS", 300)
    monkeypatch.setattr("jaxpdae._runs.on_box.refinement._MOST_POINTS_SPLIT", 300)
    with pytest.warns(AccuracyWarning, match="out of reach: .* on 16 x 16 intervals"):
        run = solve(plate(), tol=1e-5, grid=16, times=3)
    assert run.error["T"] > 1e-5


@pytest.mark.slow
def test_a_sweep_meets_tol_for_its_hardest_member():
    problem = plate(start="sin(pi*x)*sin(m*pi*y)", parameters={"m": 1.0}, end=0.02)
    runs = jaxpdae.sweep(problem, {"m": [1.0, 2.0]}, tol=4e-3, grid=16, times=2)
    assert len(runs.x) > 17 and not runs.doubtful.any()
    for m, u in zip((1, 2), runs["T"], strict=True):
        wave = np.outer(np.sin(np.pi * runs.x), np.sin(m * np.pi * runs.y))
        assert np.abs(u[-1] - wave * np.exp(-(1 + m**2) * np.pi**2 * 0.02)).max() < 4e-3


@pytest.mark.slow
def test_an_output_that_does_not_converge_is_warned_of():
    ends = {"all": ["T = 0"], "left": ["T = 1"]}  # The corners pass an infinite heat.
    problem = plate(boundary=ends, start="0", outputs={"heat": "integral(dx(T)^2 + dy(T)^2)"})
    run = quietly(problem, grid=32, times=2, estimate=True)
    assert any("'heat' does not converge" in text for text in run.warnings)


@pytest.mark.slow
def test_steps_of_any_spelling_have_a_derivative_by_their_place():
    steps = {"s": "sign(x - a)", "f": "floor(x/a)", "c": "ceil(y/a)", "m": "mod(x, a)"}
    outputs = {name: f"integral({step})" for name, step in steps.items()}
    equation = f"dt(T) = lap(T) + {steps['f']}"
    problem = plate(equation, CLOSED, steps["s"], 1, parameters={"a": 0.4}, outputs=outputs | TOTAL)

    def last(a):
        run = solve(problem, {"a": a}, grid=8, times=2)
        return jax.numpy.stack([run[name][-1] for name in (*steps, "total")])

    a = 0.413
    values, slopes = jax.jvp(last, (a,), (1.0,))
    rest = 1 - 2 * a
    exact = [rest, 2 - 3 * a, 3 - 3 * a, a**2 + rest**2 / 2, 3 - 5 * a]
    np.testing.assert_allclose(values, exact, rtol=2e-3)
    np.testing.assert_allclose(slopes, [-2, -3, -3, 2 * a - 2 * rest, -5], rtol=2e-2)
