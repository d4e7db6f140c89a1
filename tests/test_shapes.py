"""Boxes with cuts, and sides with parts."""

import math
import re
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
import pytest
from boxes import MOMENTUM, SQUARE, quietly
from scipy import ndimage
from typer.testing import CliRunner

import jaxpdae
from jaxpdae import Problem, ProblemError
from jaxpdae._box.cuts.components import labels_of
from jaxpdae._box.cuts.simplices import positive_moment, positive_share
from jaxpdae._box.grid import Grid
from jaxpdae._cli import opening
from jaxpdae._cli.commands import app

INPUTS = Path(__file__).parent / "inputs/shapes"
EXACT = "(exp(x/a)*sin(2*y/a + 1))"
HOLE = {"hole": "(x - 0.5)^2 + (y - 0.5)^2 < 0.1"}
CONDITIONS = {"value": (1.0, 0.0), "flux": (0.0, 1.0), "Robin": (2.0, 1.0)}


@cache
def disc():
    """The disc and its solution grow with a. So doubling that refines the grid, in one program."""
    return Problem.from_equations(
        fields=["T"],
        equations=[f"lap(T) - T/a^2 = -4*{EXACT}/a^2"],
        parameters={"a": 0.9, "h": 1.0, "k": 0.0, "c": 0.013},
        domain={"x": [-1, 1], "y": [-1, 1], "cut": {"rim": "(x - c)^2 + y^2 > a^2"}},
        boundary={"rim": [f"h*T + k*a*dn(T) = h*{EXACT} + k*a*dn({EXACT})"]},
        outputs={
            "enters": "integral(dn(T), rim)",
            "used": f"integral(T - 4*{EXACT})/a^2",
            "area": "integral(x*dn(x), rim)",
            "length": "integral(1, rim)",
        },
        solve={"grid": 40},
    )


def error_on_disc(run):
    x, y = np.meshgrid(run.x, run.y, indexing="ij")
    a = run.params["a"]
    return np.asarray(run["T"][-1]) - np.exp(x / a) * np.sin(2 * y / a + 1)


@pytest.mark.parametrize("kind", CONDITIONS)
def test_second_order_on_a_disc_and_a_closed_balance(kind):
    h, k = CONDITIONS[kind]
    runs = [quietly(disc(), {"a": a, "h": h, "k": k}) for a in (0.45, 0.9)]
    coarse, fine = (np.sqrt(np.nanmean(error_on_disc(run) ** 2)) for run in runs)
    assert math.log2(coarse / fine) > 1.8 and fine < 2e-3
    assert runs[1]["enters"][-1] == pytest.approx(float(runs[1]["used"][-1]), rel=1e-9)
    assert runs[1]["area"][-1] == pytest.approx(np.pi * 0.81, rel=3e-4)
    assert runs[1]["length"][-1] == pytest.approx(2 * np.pi * 0.9, rel=3e-4)


def test_a_sliver_costs_neither_steps_nor_accuracy():
    # The rim passes through the node (0.6, 0.45), and then just beyond it.
    plain, sliver = (quietly(disc(), {"a": a, "c": 0.0}) for a in (0.74, 0.75 + 1e-6))
    assert np.nanmax(np.abs(error_on_disc(sliver))) < 1.3 * np.nanmax(np.abs(error_on_disc(plain)))
    assert sliver.stats["steps"] <= plain.stats["steps"] + 1


@pytest.mark.parametrize("suffix", [".nc", ".npz"])
def test_results_are_blank_where_cut_and_keep_their_mask(suffix, tmp_path):
    run = jaxpdae.solve(disc())
    x, y = np.meshgrid(run.x, run.y, indexing="ij")
    kept = (x - 0.013) ** 2 + y**2 <= 0.81
    run.save(tmp_path / f"disc{suffix}")
    loaded = jaxpdae.load_solution(tmp_path / f"disc{suffix}")
    for one in (run, loaded):
        assert np.array_equal(one.mask, kept) and np.array_equal(np.isfinite(one["T"][-1]), kept)
    assert np.array_equal(run.to_xarray()["mask"], kept)
    near, beyond = loaded.evaluate(0.0, np.array([0.64, 0.8]), y=0.64)[:, 0]
    assert near == pytest.approx(np.exp(0.64 / 0.9) * np.sin(1.28 / 0.9 + 1), abs=5e-3)
    assert np.isnan(beyond)


def test_a_picture_draws_the_edge_in_true_proportions(tmp_path):
    axes = jaxpdae.solve(disc()).plot(tmp_path / "disc.png").axes[0]
    (edge,) = axes.collections[-1].get_paths()
    assert axes.get_aspect() == 1
    assert np.hypot(*(edge.vertices - [0.013, 0]).T) == pytest.approx(0.9, abs=3e-3)


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"c": 5.0}, "nothing of the box is left by 'rim'"),
        ({"a": 3.0}, "'rim' has no edge on this grid"),
        ({"a": 0.015}, "does not resolve 'rim'"),
        ({"a": 1.1}, "the side 'left' is no longer cut away"),
    ],
)
def test_a_shape_that_does_not_suit_the_grid_is_named(params, cause):
    with pytest.raises(ProblemError, match=cause):
        jaxpdae.solve(disc(), params)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"estimate": True}, {"tol": 5e-3}])
def test_the_estimate_bounds_the_error_beside_an_edge(options):
    run = jaxpdae.solve(disc(), **options)
    error = np.nanmax(np.abs(error_on_disc(run)))
    assert 0.5 < run.error["T"] / error < 10 and error < 5e-3 * np.nanmax(np.abs(run["T"]))


@pytest.mark.slow
def test_the_commands_solve_and_analyze(tmp_path, monkeypatch):
    monkeypatch.setattr(jaxpdae, "load", lambda name: disc())  # which is compiled already
    monkeypatch.setattr(opening, "prepare", lambda *settings: None)
    solved = CliRunner().invoke(app, ["solve", "disc", "--out", str(tmp_path / "disc.nc")])
    assert solved.exit_code == 0 and "nan" not in solved.output.lower(), solved.output
    assert np.nanmax(np.abs(error_on_disc(jaxpdae.load_solution(tmp_path / "disc.nc")))) < 0.01
    reports = [CliRunner().invoke(app, ["analyze", "disc", "--set", f"a={a}"]) for a in (0.9, 3)]
    assert re.search(r"rim +1 given, 1 needed", reports[0].output)
    assert ["'rim' has no edge" in report.output for report in reports] == [False, True]


def test_a_shape_that_is_barely_resolved_is_warned_about():
    warnings = quietly(disc(), {"a": 0.045}).warnings
    assert any("the edge of a cut has a bend" in text for text in warnings)


@cache
def chambers():
    """A wall with a door, a hole and an oblique fin. The last two start outside the box."""
    wall = "(abs(x - 0.5) < 0.12) & (abs(y - 0.513) > door) & (y < top) | (x < floor)"
    hole = "(x - hx)^2 + (y - hy)^2 < r^2"
    fin = "(abs(y - fy - 0.37*x) < r) & (0.05 < x < 0.3)"
    return Problem.from_equations(
        fields=["T"],
        equations=["lap(T) = 0"],
        parameters={"door": 0.2, "top": 2.0, "floor": -1.0}
        | {"hx": 2.0, "hy": 0.25, "r": 1e-4, "fy": 2.0},
        domain=SQUARE | {"cut": {"wall": f"{wall} | ({hole}) | ({fin})"}},
        boundary={"all": ["dn(T) = 0"], "left": ["T = 1"]},
        solve={"grid": 16},
    )


def place_in(text):
    return np.array(re.search(r"x = ([\d.]*\d), y = ([\d.]*\d)", text).groups(), float)


@pytest.mark.parametrize(
    ("params", "low", "high"),
    [
        ({"hx": 0.2071, "hy": 0.7113}, (0.17, 0.68), (0.24, 0.75)),  # between the samples
        ({"hx": 0.25, "r": 0.004}, (0.17, 0.17), (0.33, 0.33)),  # on a node
        ({"hx": 0.8, "r": 0.015}, (0.72, 0.17), (0.88, 0.33)),  # seen, but only just
        ({"fy": 0.7}, (0, 0.68), (0.33, 0.85)),
        ({"fy": 0.7, "r": 0.002}, (0, 0.68), (0.33, 0.85)),  # seen here and there
        ({"door": 1e-4, "top": 0.8}, (0.38, 0.48), (0.62, 0.55)),  # a slit
    ],
)
def test_a_detail_far_below_a_cell_is_named_beside_other_edges(params, low, high):
    run = quietly(chambers(), params)
    (text,) = (text for text in run.warnings if "finer than the grid" in text)
    assert np.all((low <= place_in(text)) & (place_in(text) <= high))


def test_resolved_corners_and_holes_are_no_details():
    run = jaxpdae.solve(chambers(), {"hx": 0.81, "hy": 0.5, "r": 0.11})
    assert not run.warnings and np.asarray(run["T"][-1])[run.mask] == pytest.approx(1)


def test_a_closed_chamber_needs_its_own_level():
    with pytest.raises(ProblemError, match="nothing fixes the level of 'T'") as refusal:
        jaxpdae.solve(chambers(), {"door": -1.0})
    assert place_in(str(refusal.value))[0] > 0.6


def test_conditions_for_a_side_that_is_cut_away_are_refused():
    with pytest.raises(ProblemError, match="the side 'left' is cut away whole by 'wall'"):
        jaxpdae.solve(chambers(), {"floor": 0.1})


@pytest.mark.slow
def test_a_pressure_is_fixed_only_in_the_chamber_with_the_outlet():
    """The outlet is a part of the top. A post that reaches the top shuts the left half off."""
    walls = dict.fromkeys(["left", "right", "bottom", "top", "post"], ["u = 0", "v = 0"])
    problem = Problem.from_equations(
        fields=["u", "v", "p"],
        equations=MOMENTUM,
        parameters={"nu": 1.0, "top": 0.5},
        domain=SQUARE
        | {"t": [0, 1], "cut": {"post": "(abs(x - 0.5) < 0.15) & (y < top)"}}
        | {"parts": {"outlet": {"side": "top", "where": "x > 0.8"}}},
        boundary=walls | {"outlet": ["p = 0", "dn(u) = 0"]},
        initial={"u": 0, "v": 0},
    )
    assert not jaxpdae.analyze(problem, grid=8).errors
    (error,) = jaxpdae.analyze(problem, {"top": 2.0}, grid=8).errors
    assert "nothing fixes the level of 'p'" in error and place_in(error)[0] < 0.35


@pytest.mark.parametrize("shape", [(31, 24), (9, 8, 7)])
def test_components_are_those_that_scipy_finds(shape):
    kept = np.random.default_rng(0).random(shape) < 1.2 / len(shape)
    opened = [kept & np.roll(kept, 1, axis) for axis in range(len(shape))]
    found = np.asarray(jax.jit(partial(labels_of, Grid(shape, (False,) * 3, 0)))(opened))
    wanted, count = ndimage.label(kept)
    assert len(set(found[kept])) == len(set(zip(found[kept], wanted[kept], strict=True))) == count


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_shares_of_simplices_agree_with_counting(axes):
    random = np.random.default_rng(axes)
    values = random.normal(size=(axes + 1, 40))
    points = random.dirichlet(np.ones(axes + 1), 100_000)
    inside = points @ values > 0
    assert np.asarray(jax.jit(positive_share)(list(values))) == pytest.approx(
        inside.mean(axis=0), abs=0.008
    )
    if axes < 3:
        corners = list(np.eye(axes + 1)[..., None])
        moments = jax.jit(positive_moment)(list(values), corners)
        assert np.asarray(moments) == pytest.approx(points.T @ inside / len(points), abs=0.005)


@pytest.mark.slow
def test_a_heater_on_a_part_has_its_exact_size_on_the_fast_path():
    problem = Problem.from_equations(
        fields=["T"],
        equations=["dt(T) = lap(T)"],
        parameters={"b": 0.537},
        domain=SQUARE | {"t": [0, 0.1], "parts": {"pad": {"side": "top", "where": "0.21 < x < b"}}},
        boundary={"all": ["dn(T) = 0"], "pad": ["2*dn(T) = 6"]},
        initial={"T": 0},
        outputs={
            "heat": "integral(T)",
            "power": "integral(dn(T), pad)",
            "flux": "mean(dn(T), top)",
        },
    )
    for b in (0.537, 0.75):
        run = quietly(problem, {"b": b}, grid=8, times=2)
        found = np.array([10 * run["heat"][-1], run["power"][-1], run["flux"][-1]])
        assert run.stats["path"] == "fast"
        assert found == pytest.approx([3 * (b - 0.21)] * 3, rel=1e-6)
    with pytest.raises(ProblemError, match="the part 'pad' is empty"):
        jaxpdae.solve(problem, {"b": 0.1}, grid=8, times=2)


def build(domain=(), **changes):
    keys = {"fields": ["T"], "equations": ["lap(T) = 1"], "boundary": {"all": ["T = 0"]}}
    return Problem.from_equations(**keys | changes, domain=SQUARE | {"cut": HOLE} | dict(domain))


DARCY = {
    "fields": ["u", "v", "p"],
    "equations": ["u = -dx(p)", "v = -dy(p)", "dx(u) + dy(v) = 0"],
}
SIDES = dict.fromkeys(["left", "right", "bottom", "top"], ["T = 0"])
PART = {"side": "left", "where": "y > 0.5"}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"domain": {"cut": "x > 0.5"}}, "expected a table"),
        ({"domain": {"cut": {"hole": "x - 0.5"}}}, "expected comparisons"),
        ({"domain": {"cut": {"hole": "x > T"}}}, "a field cannot be used"),
        ({"domain": {"cut": {"hole": "x > t"}}}, "t cannot be used"),
        ({"domain": {"cut": {"top": "y > 0.5"}}}, "'top' already names a boundary"),
        ({"domain": {"parts": {"in": PART | {"side": "lft"}}}}, "Did you mean 'left'"),
        ({"domain": {"parts": {"in": {"side": "left"}}}}, "give its side and where"),
        ({"outputs": {"q": "integral(dn(T), hol)"}}, "Did you mean 'hole'"),
        ({"outputs": {"q": "integral(dn(T))"}}, "dn is the outward derivative"),
        ({"outputs": {"q": "integral(dxx(T), hole)"}}, "second derivative"),
        ({"outputs": {"q": "mean(at(T, 0, y))"}}, "mean(f, left)"),
        ({"boundary": SIDES}, "hole: 'T' needs a condition"),
        ({"boundary": SIDES | {"hole": ["T = 0", "dn(T) = 0"]}}, "one condition too many"),
        ({"boundary": SIDES | {"hole": ["dn(T) = (T < 1)"]}}, "jumps with the unknowns"),
        ({"equations": ["dxx(T)^3 + dyy(T) = 1"]}, "may only be multiplied and added"),
        (
            DARCY
            | {
                "domain": {"cut": {}, "parts": {"well": PART}},
                "boundary": {"all": ["p = 0"], "well": ["u = 1"]},
                "outputs": {"q": "integral(dx(u), well)"},
            },
            "which holds it in a part only",
        ),
        (DARCY | {"boundary": {"all": ["p = x"]}}, "states 'p', which a cut does not take"),
        (
            {"equations": ["lap(lap(T)) = 1"], "boundary": {"all": ["T = 0", "dn(T) = 0"]}},
            "cannot be clamped",
        ),
    ],
)
def test_refusals_name_their_cause(changes, cause):
    with pytest.raises(ProblemError, match=re.escape(cause)):
        jaxpdae.solve(build(**changes), grid=8)


def test_a_line_has_no_cuts():
    with pytest.raises(ProblemError, match="need a box"):
        Problem.from_equations(
            fields=["T"], equations=["dxx(T) = 1"], domain={"x": [0, 1], "cut": {"end": "x > 0.5"}}
        )


@pytest.mark.slow
@pytest.mark.optimised
def test_the_heat_through_a_pipe_wall_and_its_derivative_by_the_bore():
    def heat(a):
        return jaxpdae.solve(problem, {"a": a})["heat"][-1]

    problem = jaxpdae.load(INPUTS / "pipe-wall.toml")
    value, slope = jax.value_and_grad(heat)(0.3)
    assert value == pytest.approx(-2 * np.pi / np.log(0.3), rel=0.01)
    assert slope == pytest.approx(2 * np.pi / (0.3 * np.log(0.3) ** 2), rel=0.03)


@pytest.mark.slow
def test_a_tracer_passes_an_obstacle_between_an_inlet_and_an_outlet_in_one_wall():
    parts = {
        "inlet": {"side": "left", "where": "y > 0.8"},
        "outlet": {"side": "left", "where": "y < 0.2"},
    }
    problem = Problem.from_equations(
        fields=["u", "v", "p", "c"],
        equations=[*MOMENTUM, "dt(c) + u*dx(c) + v*dy(c) = 1e-7*lap(c)"],
        parameters={"nu": 1e-3},
        domain=SQUARE
        | {"t": [0, 1], "parts": parts, "cut": {"post": "(x - 0.3)^2 + (y - 0.7)^2 < 0.02"}},
        boundary={
            "all": ["u = 0", "v = 0", "dn(c) = 0"],
            "inlet": ["u = 0.1", "v = 0", "c = 1"],
            "outlet": ["p = 0", "dn(v) = 0", "dn(c) = 0"],
        },
        initial={"u": 0, "v": 0, "c": 0},
        outputs={
            "outflow": "-integral(u, outlet)",
            "tracer": "integral(c)",
            "outside": "mean(max(c - 1, 0) + max(-c, 0))",
        },
    )
    run = quietly(problem, grid=12, times=2, rtol=1e-3)  # Both parts end within a cell.
    assert run["outflow"][-1] == pytest.approx(0.02, rel=1e-7)
    assert run["tracer"][-1] == pytest.approx(0.02, rel=1e-3)
    assert run["outside"].max() < 1e-4


@pytest.mark.slow
@pytest.mark.optimised
def test_the_stress_beside_a_hole_is_howlands():
    run = jaxpdae.solve(jaxpdae.load("plate-with-hole"))
    assert run["concentration"][-1] == pytest.approx(3.14, rel=0.02)


def rod(**changes):
    keys = {
        "fields": ["T"],
        "equations": ["lap(T) = 0"],
        "parameters": {"a": 0.09},
        "domain": {"x": [0, 1], "y": [0, 1], "geometry": "cylinder"}
        | changes.pop("domain", {"parts": {"spot": {"side": "bottom", "where": "x < a"}}}),
        "boundary": {"all": ["dn(T) = 0"], "top": ["T = 0"], "spot": ["dn(T) = 1"]},
    }
    return jaxpdae.Problem.from_equations(**keys | changes)


def test_a_spot_on_a_cylinders_end_has_its_true_area():
    outputs = {"area": "integral(1, spot)", "heat": "-integral(dn(T), top)"}
    run = quietly(rod(outputs=outputs), grid=16)
    np.testing.assert_allclose([run["area"][-1], run["heat"][-1]], 0.09**2 / 2, rtol=2e-4)


def test_a_doubtful_part_and_a_step_that_moves_are_refused():
    with pytest.raises(jaxpdae.ProblemError, match="could take that of 'all' or of 'bottom'"):
        rod(boundary={"all": ["T = 0"], "bottom": ["T = 1"]})
    with pytest.raises(jaxpdae.ProblemError, match="cannot move with a parameter"):
        rod(domain={"cut": {"spot": "y < where(x < a, 0.4, 0.2)"}})


def test_a_table_is_checked_just_where_its_condition_holds():
    """Each argument leaves the table elsewhere, and on its own boundary only if it is shifted."""
    arguments = {"hole": "4*(x - 0.5)^2", "door": "5*max(0.5 - y, 0)", "left": "5*max(y - 0.5, 0)"}
    shifts = {f"on_{name}": 0.0 for name in arguments}
    problem = Problem.from_equations(
        fields=["T"],
        equations=["lap(T) = T"],
        parameters={"f": jaxpdae.Table(at=[0, 0.5], values=[0, 0])} | shifts,
        domain=SQUARE | {"cut": HOLE, "parts": {"door": {"side": "left", "where": "y > 0.5"}}},
        boundary={"all": ["T = 0"]}
        | {name: [f"dn(T) = f(T + {text} + on_{name})"] for name, text in arguments.items()},
    )
    for shifted in ({}, *({name: 1.0} for name in shifts)):
        found = quietly(problem, shifted, grid=16).warnings
        assert sum("Extend the table" in text for text in found) == len(shifted)
