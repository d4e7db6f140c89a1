"""Sobol indices against those that are known exactly, through real solves."""

import json
import warnings
from functools import cache

import numpy as np
import pytest
from scipy import stats

import jaxpdae
from jaxpdae import AccuracyWarning, ProblemError, sensitivity
from jaxpdae._cli.commands import app
from jaxpdae._files.problems import parse_problem
from jaxpdae._sensitivity.indices import estimate
from jaxpdae._sensitivity.samples import members_of

# The insulated slab heats at the rate of Ishigami's function. Runs with b beyond `edge` fail.
TEXT = """
fields = ["u"]
equations = ["dt(u) = dxx(u) + sin(a)*(1 + 0.1*c^4) + 7*sin(b)^2 + 1e-30*log(edge - b)"]
parameters = { a = 0, b = 0, c = 0, edge = 1e9, feed = { t = [0, 1], values = [0, 1] } }
domain = { x = [0, 1], t = [0, 1] }
boundary = { all = ["dx(u) = 0"] }
initial = { u = 0 }
outputs = { heat = "mean(u)", line = "a*x + b*(1 - x)", level = "1e8 + a", root = "sqrt(3 - a)" }
solve = { grid = 4, times = 2 }
"""
RANGES = dict.fromkeys("abc", (-np.pi, np.pi))
_A, _B, _AC = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
ISHIGAMI = np.array([[_A, _B, 0], [_A + _AC, _B, _AC]]) / (_A + _B + _AC)


@cache
def slab():
    return parse_problem(TEXT, "slab")


def results(run):
    return {"heat": run["heat"], "line": run["line"][-1]}


def study(ranges=RANGES, samples=1024, **options):
    return sensitivity(slab(), ranges, reduce=results, samples=samples, chunk=64, **options)


def test_the_indices_of_ishigami_and_of_a_line(tmp_path):
    found = study()
    assert not found.warnings and len(found.runs) == 5 * 1024
    orders = ((found.first, found.first_interval), (found.total, found.total_interval))
    for exact, (indices, intervals) in zip(ISHIGAMI, orders, strict=True):
        for name, value in zip("abc", exact, strict=True):
            low, high = (end["heat"][-1] for end in intervals[name])
            assert indices[name]["heat"][-1] == pytest.approx(value, abs=0.03)
            assert low < value < high
    assert found.mean["heat"][-1] == pytest.approx(3.5, rel=1e-2)
    assert found.variance["heat"][-1] == pytest.approx(_A + _B + _AC, rel=2e-2)
    assert np.isnan(found.first["a"]["heat"][0])  # The start is the same for all.
    x = found.runs.x
    np.testing.assert_allclose(found.first["a"]["line"], x**2 / (x**2 + (1 - x) ** 2), atol=0.01)
    assert not found.total["c"]["line"].any()
    assert [axes.get_xlabel() for axes in found.plot(tmp_path / "indices.png").axes] == ["t", "x"]


def test_log_scales_and_distributions():
    found = study({"a": (1, 100), "b": stats.norm(0, 20)}, log=["a"])
    share = stats.loguniform(1, 100).var() / (stats.loguniform(1, 100).var() + 400)
    assert found.first["a"]["line"][2] == pytest.approx(share, abs=0.02)


def test_one_parameter_causes_all():
    assert study({"a": (0, 1)}, 256).total["a"]["line"][2] == pytest.approx(1, abs=0.02)


def test_samples_with_failed_members_are_left_out_and_named():
    with pytest.warns(AccuracyWarning, match=r"members failed .* b in \[0\.8\d*, 0\.99.* biased"):
        found = study({"a": (0, 1), "b": (0, 1)}, 512, params={"edge": 0.8})
    # What is left has b uniform in [0, 0.8].
    assert found.first["a"]["line"][2] == pytest.approx(1 / 1.64, abs=0.03)
    with pytest.warns(AccuracyWarning, match="indices are NaN"):
        found = study({"a": (0, 1), "b": (0, 1)}, 32, params={"edge": 0.3})
    assert np.isnan(found.total["a"]["line"]).all() and "nan" in str(found)


def test_a_stopped_study_resumes(tmp_path):
    first = study(samples=64, out=tmp_path / "runs")
    lost, *kept = sorted((tmp_path / "runs").glob("chunk-*"))
    lost.unlink()
    written = [path.stat().st_mtime_ns for path in kept]
    again = study(samples=64, out=tmp_path / "runs")
    np.testing.assert_equal(again.total, first.total)
    assert kept and lost.exists() and written == [path.stat().st_mtime_ns for path in kept]
    with pytest.raises(ProblemError):
        study(samples=64, out=tmp_path / "runs", seed=1)


@pytest.mark.slow
def test_one_name_gives_numbers():
    found = sensitivity(slab(), RANGES, reduce="final:heat", samples=256)
    assert type(found.first["b"]) is float
    assert found.first["b"] == pytest.approx(ISHIGAMI[0, 1], abs=0.1)


def test_the_command_and_its_warnings(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxpdae._cli.opening.prepare", lambda *_: None)
    monkeypatch.setattr(jaxpdae, "load", lambda _: slab())
    command = "sensitivity slab --vary a=1:3.1:log --vary b=0:1 --samples 128 --reduce line".split()
    command += [word for name in ("level", "root") for word in ("--reduce", f"final:{name}")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        assert not app([*command, "--json"], standalone_mode=False)
        found = json.loads(capsys.readouterr().out)
        assert not app([*command, "--plot", str(tmp_path / "s.png")], standalone_mode=False)
    assert found["mean"]["final_level"] - 1e8 == pytest.approx(2.1 / np.log(3.1), rel=1e-2)
    noise, undefined = found["warnings"]
    assert "'final_level' varies by less" in noise and "'final_root' is not finite" in undefined
    assert "line: 10 entries" in capsys.readouterr().out and (tmp_path / "s.png").exists()


def test_the_intervals_cover_the_truth():
    quantiles, covered = dict.fromkeys("abc", stats.uniform(-np.pi, 2 * np.pi).ppf), []
    for seed in range(100):
        a, b, c = members_of(quantiles, 256, seed).values()
        found = estimate(np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2, 3, 0.95)
        covered.append(np.abs(found.indices - ISHIGAMI) <= found.margins)
    assert np.mean(covered, axis=0).min() >= 0.9 and np.mean(covered) < 0.99  # nor too wide


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"ranges": {}}, "give ranges"),
        ({"ranges": {"A": (0, 1)}}, "Did you mean 'a'"),
        ({"ranges": {"feed": (0, 1)}}, "not one number"),
        ({"ranges": {"a": (1, 0)}}, "low < high"),
        ({"ranges": {"a": (0, np.inf)}}, "two finite ends"),
        ({"ranges": {"a": [0, 1, 2]}}, "two finite ends"),
        ({"ranges": {"a": 0.5}}, "Fixed values"),
        ({"ranges": {"a": stats.norm(0, -1)}}, "finite numbers"),
        ({"log": True}, "must be positive"),
        ({"log": "edge"}, "varied parameter"),
        ({"samples": 1000}, "power of two"),
        ({"seed": None}, "resume"),
        ({"level": 95}, "between 0 and 1"),
        ({"reduce": None}, "which result"),
        ({"params": {"a": 1}}, "both fixed and varied"),
        ({"product": True}, "its own members"),
        ({"gird": 8}, "Did you mean 'grid'"),
    ],
)
def test_mistakes_are_named(given, words):
    with pytest.raises(ProblemError, match=words):
        sensitivity(slab(), **{"ranges": RANGES, "reduce": results} | given)
