"""What users see of a run with regions, moving ends or inner axes."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stacked import GRIDS, STORED, assert_exact, edited, options, problem, run, wall_profile

import jaxpdae
from jaxpdae._cli.arguments import intervals
from jaxpdae._cli.joining import joined, joins_exactly
from jaxpdae._cli.summary import summary
from jaxpdae._converge import _with_inner_axes
from jaxpdae._runs import diagnostics
from jaxpdae._runs.grids_by_part import INNER_INTERVALS
from jaxpdae._runs.options import Options

NAMES = ["wall", "front", "bed"]


@pytest.mark.parametrize("name", NAMES)
def test_quantities_lie_on_the_true_nodes(name):
    solution = run(name)
    assert_exact(name, solution)
    assert solution.u.shape == (5, 13, len(problem(name).fields)) and not solution.warnings
    assert (solution.fields, solution.inner) == (problem(name).fields, problem(name).inner)
    assert solution.outputs == problem(name).outputs
    assert len(solution.stats["initial_correction"]) == len(solution.fields)
    assert_allclose(solution.u_end, solution.u[-1], atol=1e-12)
    with pytest.raises(KeyError, match="unknown field"):
        solution["end 1"]


def test_places_follow_the_parameters_and_the_grading():
    solution, s = run("wall", d=0.8), np.linspace(0, 1, 7)
    assert_allclose(solution.x, np.r_[s, 1 + 0.8 * (s + s**2)[1:] / 2], atol=1e-6)
    assert_allclose(solution.regions["paint"], [1, 1.8])
    assert_allclose(solution["slope"][-1], [1] * 7 + [4] * 6, rtol=1e-5)  # the left value at x = 1
    assert_allclose(run("front").regions["ice"][:, 1], 1 - 0.5 * run("front").t)
    assert_allclose(run("bed", R=0.3).r("q"), np.linspace(0, 0.3, 6))


def test_evaluate_keeps_within_each_region():
    solution, x = run("wall"), np.array([0.0, 0.97, 1.0, 1.02, 1.5])
    wanted = np.c_[wall_profile(x) + 0.5, np.where(x >= 1, wall_profile(x), np.nan)]
    assert_allclose(solution.evaluate(0.5, x), wanted, atol=1e-6)
    assert_allclose(solution.evaluate(0.5, x, 1)[:, 0], [1, 1, 1, 4, 4], rtol=1e-5)
    assert_allclose(solution.evaluate(0.3, x)[:, 0], wall_profile(x) + 0.3, atol=1e-6)
    with pytest.raises(jaxpdae.ProblemError, match=r"leaves the domain \[0, 1.5\]"):
        solution.evaluate(0.5, 1.6)
    passed = run("front").evaluate(np.array([0.25, 0.75]), 0.7)  # by the end, at t = 0.6
    assert_allclose(passed, [[0.7, 1.4], [0.7, np.nan]], atol=0.01)


def test_nan_stays_out_of_derivatives():
    solution = run("front", v=1.6)  # NaN outside the ice, and in the frames after it has gone

    def value(u, ends, x):
        stats = solution._stats | {"placing": solution._stats["placing"]._replace(ends=ends)}
        return jnp.nansum(replace(solution, u=u, _stats=stats).evaluate(solution.t[:, None], x))

    given = solution.u, solution._stats["placing"].ends, np.array([0.1, 1.5])
    by_u, by_ends, by_x = jax.grad(value, (0, 1, 2))(*given)
    assert np.isfinite(by_u).all() and np.isfinite(by_ends).all()
    assert_allclose(by_x, [3 * (1 + 2), 3 * 1], rtol=0.05)


@pytest.mark.slow
def test_transforms_see_the_true_places():
    def read(d):
        solution = jaxpdae.solve(problem("wall"), {"d": d}, **options("wall"))
        inside = solution.evaluate(1.0, 1 + d / 2)[1]
        return solution.x[-1] + 10 * solution["m"][-1, -1] + 100 * inside, solution

    slopes, batch = jax.jit(jax.vmap(jax.grad(read, has_aux=True)))(np.array([0.4, 0.6]))
    assert_allclose(slopes, 1 + 10 * 4 + 100 * 2, rtol=1e-5)
    assert_allclose(batch.x[:, -1], [1.4, 1.6])
    assert batch.warnings == () and batch.regions["paint"].shape == (2, 2)


def test_a_region_that_vanishes_ends_the_run():
    with pytest.warns(jaxpdae.AccuracyWarning, match="'ice' vanished at t = 0.625"):
        solution = jaxpdae.solve(problem("front"), {"v": 1.6}, **options("front"))
    assert solution.status == jaxpdae.Status.VANISHED and solution.ok and solution.doubtful
    assert solution.event is None and "the region 'ice' has vanished" in solution.message
    assert np.isnan(solution.x[3:]).all() and np.isfinite(solution.x_end).all()
    assert 0 <= np.diff(solution._ends(final=True))[0] < 1e-14 and solution.x_end[0] == 0
    assert solution.t_end == pytest.approx(0.625, abs=1e-12)
    with pytest.raises(jaxpdae.ProblemError, match="cannot go on.*'ice' has vanished"):
        jaxpdae.solve(problem("front"), initial=solution)
    thin = run("front", v=0.99999)
    assert thin.status == jaxpdae.Status.OK and thin.doubtful
    assert "'ice' ends with a width of 1e-05" in thin.warnings[-1]


def test_a_region_ends_with_no_width_whatever_it_began_with():
    """Its width is w + t - t^2."""
    shrinking = jaxpdae.Problem.from_equations(
        fields=["u"],
        scalars=["s"],
        equations=["dt(u) = dxx(u)", "dt(s) = 2*t - 1"],
        parameters={"w": 0.0},
        domain={"x": ["s", 1], "t": [0, 2]},
        boundary={"all": ["u = 1"]},
        initial={"u": 1, "s": "1 - w"},
    )
    for w, end, within in ((0.0, 1.0, 1e-5), (0.75, 1.5, 1e-12)):
        with pytest.warns(jaxpdae.AccuracyWarning, match="vanished"):
            solution = jaxpdae.solve(shrinking, {"w": w}, grid=4, times=3)
        assert_allclose(solution.x_end, 1, rtol=1e-14)
        assert_allclose([solution.t_end, solution._final("s")], [end, 1], rtol=within)


def flagged(solution, check, column, at):
    """Return the warnings of a run whose table has a finding at a reference coordinate."""
    table, names = np.array(solution._stats["diagnostics"]), solution._origin.all_columns
    j = column and [own.name for own in names].index(column)
    table[diagnostics._row_labels(table).index((check, j))] = 2, at
    return replace(solution, _stats=solution._stats | {"diagnostics": table}).warnings


def test_warnings_name_true_places_and_a_finer_grid():
    (text,) = flagged(run("wall"), "layer", "T[paint]", 0.5)
    assert "'T' in 'paint' has a layer or front near x = 1.188" in text and "grid=48" in text
    assert "x = 0 or x = 1.5" in flagged(run("wall"), "data", None, 0.0)[0]
    (text,) = flagged(run("front"), "layer", "u[water]", 0.25)
    assert "75% of the way through the region 'water'" in text
    assert "grid={'x': 6, 'bed.inner': 20}" in flagged(run("bed"), "inner", None, 0.0)[0]


def test_the_error_goes_by_the_users_names():
    solution = run("wall")
    errors = np.array([len(column.name) for column in solution._origin.all_columns], float)
    found = replace(solution, _stats=solution._stats | {"error": errors}).error
    assert found == {"T": len("T[steel]"), "m": 1, "slope": len("slope[steel]"), "face": 4}


@pytest.mark.parametrize("suffix", ["nc", "npz"])
@pytest.mark.parametrize("name", NAMES)
def test_a_saved_run_opens_whole(name, suffix, tmp_path):
    solution = run(name, **{"v": 1.6} if name == "front" else {})
    solution.save(tmp_path / f"run.{suffix}")
    loaded = jaxpdae.load_solution(tmp_path / f"run.{suffix}")
    for key in ("x", "x_end", "u", "u_end", "regions", "message", "warnings", "discretisation"):
        np.testing.assert_equal(*jax.device_get([getattr(one, key) for one in (loaded, solution)]))
    for key in (*solution.outputs, *solution.inner):
        assert_array_equal(loaded._where_it_lives(key), solution._where_it_lives(key))
    assert_array_equal(loaded.evaluate(0.25, [0.5, 1.1]), solution.evaluate(0.25, [0.5, 1.1]))


@pytest.mark.parametrize("name", NAMES)
def test_format_3(name):
    for suffix in ("nc", "npz"):
        loaded = jaxpdae.load_solution(STORED / f"format-3-{name}.{suffix}")
        assert loaded.ok and loaded.problem_text == problem(name).text
        assert_exact(name, loaded)


def test_tables_and_datasets_have_the_true_places(tmp_path):
    front, bed = run("front"), run("bed").to_xarray()
    front.save(tmp_path / "run.csv")
    table = np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True)
    assert_array_equal(table["x"], front.x.ravel())
    assert_array_equal(table["w"], np.ravel(front["w"]))
    assert front.to_xarray()["x"].dims == ("t", "node") and bed["r_q"].units == "mm"
    assert_allclose(bed["q"].sel(t=0.5, x=2, r_q=0.5), 2 + 0.25 + 3, rtol=1e-6)


def test_runs_are_joined_only_on_the_same_nodes():
    def again(solution):
        return replace(solution, _origin=replace(solution._origin, t=solution.t + 2))

    for name in NAMES:
        whole = joined(run(name), again(run(name)))
        for key in (*whole.fields, *whole.inner, *whole.outputs):
            assert_array_equal(whole._where_it_lives(key)[5:], run(name)._where_it_lives(key))
    for name, other in (("wall", run("wall", d=0.8)), ("bed", run("bed", R=0.3))):
        later = again(run(name))
        assert not joins_exactly(other, later) and joined(other, later) is later


@pytest.mark.slow
def test_a_stored_run_continues_on_another_grid():
    earlier = jaxpdae.load_solution(STORED / "format-3-bed.nc")
    later = jaxpdae.solve(problem("bed"), initial=earlier, grid={"x": 8, "inner": 7}, times=[2])
    assert later["q"].shape == (1, 17, 8)
    assert_exact("bed", later)


def test_another_grading_cannot_continue():
    with pytest.raises(jaxpdae.ProblemError, match="same regions and their gradings"):
        jaxpdae.solve(edited("wall", "s + s^2", "s"), initial=run("wall"), times=[2])


def test_pictures(tmp_path):
    figure = run("bed").plot(tmp_path / "bed.png", at=[1.5])
    (particle,) = (axes for axes in figure.axes if axes.get_title() == "at x = 1.5 in bed")
    r, q = particle.lines[-1].get_data()
    assert_allclose(q, 1.5 + 6 + r**2, rtol=1e-6)
    with pytest.raises(jaxpdae.ProblemError, match=r"no inner field lives at x = 0.5.*\[1, 2\]"):
        run("bed").plot(tmp_path / "bed.png", at=[0.5])
    figure = run("front", v=1.6).plot(tmp_path / "front.png")
    assert_allclose(figure.axes[2].lines[1].get_xdata(), [1, 0.6, 0.2])  # the end, on a map


def test_the_command_speaks_of_regions():
    assert intervals("anode=20, anode.inner=10") == {"anode": 20, "anode.inner": 10}
    with pytest.raises(jaxpdae.ProblemError, match="--grid anode: '2.5' is not a whole number"):
        intervals("anode=2.5")
    lines = [line.split() for line in summary(problem("wall"), run("wall")).splitlines()]
    rows = {line[0]: line[1:] for line in lines}
    assert rows["m"][:2] == ["1", "3"] and float(rows["m"][2]) < 1e-6
    assert lines[-1] == ["x", "in", "paint", "1", "1.5"]


def test_a_stored_sweep_of_format_3_opens():
    runs = jaxpdae.load_sweep(STORED / "format-3-sweep")
    assert runs.ok.all() and runs.x.shape == (3, 13)
    assert_allclose(runs.x[:, -1], 1 + runs.params["d"])
    assert_allclose(runs["T"][:, -1], wall_profile(runs.x) + 1, atol=1e-5)


def test_analyze_speaks_of_regions():
    report = jaxpdae.analyze(problem("wall"), grid=GRIDS["wall"])
    assert report.equations == ("dt(T) = dx(k*dx(T)) + 1", "m = T - t   (in paint)")
    assert report.equation_types == ["parabolic", "algebraic"]
    assert (report.given_fields, report.computed_fields, report.free_fields) == (["T"], ["m"], 1)
    counts = {"left": (1, 1, 1), "steel | paint": (2, 2, 2), "right": (1, 1, 1)}
    assert report.conditions == counts and "Nothing is amiss" in str(report)
    assert_allclose(report.x, run("wall").x)
    (text,) = jaxpdae.analyze(problem("wall"), {"K": -0.25}, grid=GRIDS["wall"]).warnings
    assert "backward diffusion near x = 1.5 in 'T' in 'paint'" in text
    with pytest.raises(jaxpdae.ProblemError, match="plain line"):
        jaxpdae.stability(problem("wall"))


@pytest.mark.slow
def test_analyze_reports_inner_axes():
    report = jaxpdae.analyze(problem("bed"), grid=GRIDS["bed"])
    assert report.equations[1:] == ("along r: dt(q) = lap(q)   (in bed)",)
    assert report.given_fields == ["c", "q"] and not report.computed_fields and not report.errors
    assert report.conditions["bed r right"] == (1, 1, 1)
    report = jaxpdae.analyze(edited("bed", 'right = ["dr(q) = 2*R"]', ""), grid=GRIDS["bed"])
    assert report.conditions["bed r right"] == (1, 1, 0) and "'q'" in report.errors[-1]


@pytest.mark.slow
def test_failures_name_true_places():
    with pytest.raises(jaxpdae.SolveError, match=r"log\(\.\.\.\) is NaN at x = 1\.[34]"):
        jaxpdae.solve(edited("wall", "T - t", "T - t + log(1.3 - x)"), **options("wall"))


@pytest.mark.slow
def test_converge_refines_regions_and_inner_axes():
    finer = {"x": 12, "inner": 10}
    study = jaxpdae.converge(problem("bed"), grids=[GRIDS["bed"], finer], times=5)
    gaps = run("bed")["c"] - jaxpdae.solve(problem("bed"), grid=finer, times=5)["c"][:, ::2]
    assert study.grids == (12, 24)
    assert_allclose(study.relative["c"], np.abs(gaps).max() / run("bed")["c"].max(), rtol=0.01)
    parts = _with_inner_axes(problem("bed"), Options(), [20, 40], [10, 20])
    assert [[*grid.values()] for grid in parts] == [
        [10, INNER_INTERVALS / 2],
        [20, INNER_INTERVALS],
    ]
