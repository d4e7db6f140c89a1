"""Problems as engineers type them, through the command line with default options.

Each file in inputs/ states its right answer, and where that comes from, in its first lines.
"""

import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from problems import true_errors
from scipy.special import erf, erfc, erfcx

import jaxpdae
from jaxpdae._cli.commands import app

pytestmark = pytest.mark.slow

INPUTS = Path(__file__).with_name("inputs")


@pytest.fixture
def solved(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxpdae._cli.opening.prepare", lambda *_: None)

    def solved(name, silent=True, estimate=False):
        command = ["solve", str(INPUTS / f"{name}.toml"), "--out", str(tmp_path / "run.npz")]
        # The estimate leaves the answer as it is, and takes several more solves.
        command += [] if estimate else ["--no-estimate"]
        with warnings.catch_warnings(
            action="error" if silent else "ignore", category=jaxpdae.AccuracyWarning
        ):
            assert not app(command, standalone_mode=False)
        return jaxpdae.load_solution(tmp_path / "run.npz")

    return solved


def at(solution, field, x, frame=-1):
    return np.interp(x, solution.x, solution[field][frame])


def totals(solution, field):
    return np.trapezoid(solution[field], solution.x)


def test_freezing(solved):
    run, speed = solved("freezing", silent=False), 0.6200626
    behind = run.x < speed - 0.01
    assert np.abs(run["H"][-1] - (erf(run.x) / erf(speed) - 1))[behind].max() < 0.01
    frozen = np.trapezoid(1 - np.clip(run["H"][-1], 0, 1), run.x)
    assert frozen == pytest.approx(speed, rel=0.01)


def test_partition(solved):
    assert at(solved("partition"), "c", [0.25, 0.75]) == pytest.approx([400, 1600], rel=1e-4)


def test_settling(solved):
    run = solved("settling")
    assert totals(run, "u") == pytest.approx(1, rel=1e-9)
    assert run["u"][-1, -1] == pytest.approx(100, rel=0.01)


def test_diode(solved):
    run = solved("diode", silent=False)
    assert [at(run, "n", 2.5e-6), at(run, "p", 7.5e-6)] == pytest.approx([2.6956e16] * 2, rel=0.01)
    assert run.u[..., :2].min() > 0


def test_voltammetry(solved):
    run = solved("voltammetry", silent=False)
    assert run["O"][0, 0] == pytest.approx(1, rel=1e-4)
    current = 1e-9 * run.evaluate(run.t, 0.0, 1)[:, 0]
    assert current.max() == pytest.approx(2.7843e-5, rel=0.01)


def test_laser_pulse(solved):
    assert totals(solved("laser-pulse"), "T")[-1] / 0.002 == pytest.approx(0.2, rel=1e-4)


def test_pulse_train(solved):
    run = solved("pulse-train")
    mean = np.trapezoid(run["c"][-1] * run.x**2, run.x) / np.trapezoid(run.x**2, run.x)
    assert mean == pytest.approx(15680, rel=1e-4)


def test_narrow_source(solved):
    assert totals(solved("narrow-source"), "u")[-1] == pytest.approx(1, rel=1e-3)


def test_thin_layer(solved):
    assert at(solved("thin-layer", silent=False), "T", 0.25) == pytest.approx(87.494, rel=1e-4)


@pytest.mark.parametrize("name", ["ring", "open-end", "cantilever"])
def test_waves_with_exact_solutions(solved, name):
    run = solved(name, estimate=True)
    for field, true in true_errors(jaxpdae.load(INPUTS / f"{name}.toml"), run).items():
        assert true < 0.01 and 0.5 * true < run.error[field] < 10 * true
    assert run.stats["steps"] < 5000


@pytest.mark.parametrize(("name", "field"), [("string", "s"), ("tank", "r")])
def test_a_bump_returns_between_walls(solved, name, field):
    run = solved(name)
    assert np.abs(run[field][-1] - run[field][0]).max() < 0.01
    assert totals(run, field) == pytest.approx(0.12533, rel=1e-3)
    assert run.stats["steps"] < 5000


@pytest.mark.optimised
@pytest.mark.parametrize("name", ["kdv-w", "kdv"])
def test_kdv(solved, name):
    run = solved(name, silent=False)
    assert run["u"][-1].max() == pytest.approx(2, rel=0.01)
    assert np.abs(run["u"][-1] - 2 / np.cosh(run.x - 8) ** 2).max() < 0.095


def test_half_order(solved):
    assert at(solved("half-order"), "c", 0.25) == pytest.approx(0.0625, rel=1e-3)


def test_wrong_sign(solved):
    with pytest.raises((jaxpdae.ProblemError, jaxpdae.SolveError), match="(?s)ill.posed.*dxx"):
        solved("wrong-sign")


def test_shock_tube(solved):
    run = solved("shock-tube", silent=False)
    assert at(run, "r", [0.6, 0.77]) == pytest.approx([0.42632, 0.26557], rel=0.01)
    assert at(run, "p", [0.6, 0.77]) == pytest.approx([0.30313] * 2, rel=0.01)
    assert np.abs(np.diff(run["r"][-1])).sum() < 1.02 * 0.875  # it falls all the way


def test_sphere_mode(solved):
    run = solved("sphere-mode")
    assert run["u"][:, 0] == pytest.approx(np.exp(-(np.pi**2) * run.t), rel=1e-4)


def test_freundlich(solved):
    run = solved("freundlich", silent=False)
    assert np.interp([4, 4.32], run.t, run["c"][:, -1]) == pytest.approx([0.595, 0.888], rel=0.01)


def test_ponded_soil(solved):
    run = solved("ponded-soil", silent=False)
    head, late = run["h"], slice(10, None)
    saturation = (1 + (14.5 * np.maximum(-head, 0)) ** 2.68) ** (1 / 2.68 - 1)
    stored = np.trapezoid(0.385 * saturation[late], run.x)
    inflow = 7.128 * (1 - (head[late, 1] - head[late, 0]) / run.x[1])
    assert stored[-1] - stored[0] == pytest.approx(np.trapezoid(inflow, run.t[late]), rel=0.01)


def column_exact(t, x, D):
    """Ogata and Banks, for v = 1."""
    ahead, behind = ((x + sign * t) / (2 * np.sqrt(D * t)) for sign in (-1, 1))
    return (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(behind)) / 2


@pytest.mark.filterwarnings("ignore::jaxpdae.AccuracyWarning")
def test_column():
    problem = jaxpdae.load(INPUTS / "column.toml")
    for D in (1e-2, 3e-3, 1e-3, 2e-4, 1e-4, 1e-5):
        run = jaxpdae.solve(problem, {"D": D})
        worst = np.abs(run["c"][1:11] - column_exact(run.t[1:11, None], run.x, D)).max()
        assert worst < 0.01 or "'c'" in run.warnings[0]
        assert not (run.warnings and D >= 3e-3)
        assert run["c"][-1, -1] == pytest.approx(1, abs=1e-4)

    def behind_the_front(D):
        return jaxpdae.solve(problem, {"D": D}, times=[0.5])["c"][0, 192]

    # At D = 2e-4 the limiter widens the front by a tenth, which the run warns of.
    rate = jax.jit(jax.jacfwd(behind_the_front))
    for D, share in ((1e-3, 0.1), (2e-4, 0.3)):
        slope = np.diff(column_exact(0.5, 0.48, D * np.array([0.999, 1.001]))) / (0.002 * D)
        assert rate(D) == pytest.approx(slope[0], rel=share)


def test_two_tanks(solved):
    ends = solved("two-tanks", estimate=True)["T"][[10, -1]][:, [0, -1]]
    np.testing.assert_allclose(ends, [[1.457814, 0.542408], [1.007609, 0.992391]], rtol=2e-5)


def test_epidemic(solved, capsys):
    assert solved("epidemic", silent=False)["S"][[25, 50]] == pytest.approx(
        [0.412186, 0.209835], rel=0.01
    )
    assert "  S  " in capsys.readouterr().out


def test_biofilm(solved):
    run = solved("biofilm", estimate=True)
    assert at(run, "c", [2.7e-4, 3e-4]) == pytest.approx([0.046794, 2.518e-4], rel=0.01)


def test_uptake_is_fitted_from_the_mean_loading(tmp_path):
    problem, start = jaxpdae.load(INPUTS / "uptake-fit.toml"), {"D": 1e-10, "qe": 4.0}
    best = jaxpdae.fit(problem, INPUTS / "uptake.csv", start)
    assert best.params == pytest.approx({"D": 2e-11, "qe": 5.4}, rel=0.01, abs=0)
    assert best.plot(tmp_path / "fit.png").axes[0].get_xlabel() == "t"


def test_a_terminal_value_is_shown_its_rewriting(tmp_path):
    with pytest.raises(jaxpdae.ProblemError, match=r"t = \[0, 1\], -dt\(u\) .* \(1 - t\)"):
        jaxpdae.load(INPUTS / "option.toml")
    text = (INPUTS / "option.toml").read_text().replace("t = [1, 0]", "t = [0, 1]")
    (tmp_path / "call.toml").write_text(text.replace("dt(V)", "-dt(V)").replace("(1 - t)", "t"))
    run = jaxpdae.solve(jaxpdae.load(tmp_path / "call.toml"))
    assert at(run, "V", 100) == pytest.approx(10.45058, rel=1e-3)


def test_a_complex_field_is_shown_its_rewriting():
    with pytest.raises(
        jaxpdae.ProblemError, match=r"'dt\(a\) = dxx\(b\)' and 'dt\(b\) = -dxx\(a\)'"
    ):
        jaxpdae.load(INPUTS / "schroedinger.toml")
