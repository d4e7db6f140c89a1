"""Saving and loading. The files in stored/ must open in every later release: never rewrite them."""

from pathlib import Path

import numpy as np
import pytest
from problems import heat

import jaxpdae

STORED = Path(__file__).with_name("stored")


@pytest.fixture(scope="module")
def solution():
    return jaxpdae.solve(heat(name="$heat$"), {"k": 0.5}, grid=8, times=3)


@pytest.mark.parametrize("suffix", [".nc", ".npz"])
def test_round_trip(solution, tmp_path, suffix):
    solution.save(tmp_path / f"run{suffix}")
    loaded = jaxpdae.load_solution(tmp_path / f"run{suffix}")
    for name in ("t", "x", "u", "u_end", "t_end", "status"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(solution, name))
    assert loaded.params == {"k": 0.5} and loaded.problem_text == solution.problem_text
    assert loaded.stats["steps"] == solution.stats["steps"]
    np.testing.assert_allclose(loaded.evaluate(0.03, 0.4), solution.evaluate(0.03, 0.4), rtol=1e-12)
    (tmp_path / f"run{suffix}").write_bytes((tmp_path / f"run{suffix}").read_bytes()[:300])
    with pytest.raises(jaxpdae.ProblemError, match="damaged"):
        jaxpdae.load_solution(tmp_path / f"run{suffix}")


def test_a_failed_write_keeps_the_old_file(solution, tmp_path, monkeypatch):
    def full_disk(path, **_):
        path.write_text("half")
        raise OSError("no space left")

    (tmp_path / "run.npz").write_text("old")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(jaxpdae.ProblemError, match="no space left"):
        solution.save(tmp_path / "run.npz")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_names_stay_plain_in_plots(solution, tmp_path):
    assert solution.plot(tmp_path / "run.png").get_suptitle() == r"\$heat\$"


def test_format_1():
    table = np.loadtxt(STORED / "format-1.csv", delimiter=",", skiprows=1)
    for suffix in ("nc", "npz"):
        loaded = jaxpdae.load_solution(STORED / f"format-1.{suffix}")
        np.testing.assert_array_equal(loaded["u"].ravel(), table[:, 2])
        assert loaded.ok and loaded.params == {"C0": -4.0} and loaded.options["method"] == "rodas5p"
        assert loaded.problem_text == jaxpdae.load(STORED / "format-1.toml").text
    runs = jaxpdae.load_sweep(STORED / "format-1-sweep").to_xarray()
    np.testing.assert_allclose(runs["u"].sel(C0=-4).values.ravel(), table[:, 2], atol=1e-7)


def test_a_write_keeps_a_link_and_a_mode(solution, tmp_path):
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.write_text("old")
    real.chmod(0o640)
    link.symlink_to(real)
    solution.save(link)
    assert link.is_symlink() and real.read_text().startswith("t,x,u")
    assert real.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("suffix", ["nc", "npz"])
@pytest.mark.parametrize("name", ["format-2", "format-2-box"])
def test_format_2(name, suffix):
    table = np.genfromtxt(STORED / f"{name}.csv", delimiter=",", names=True)
    loaded = jaxpdae.load_solution(STORED / f"{name}.{suffix}")
    assert loaded.ok and loaded.scalars == ("V",) and loaded.units == {"t": "s"}
    np.testing.assert_array_equal(loaded["c"].ravel(), table["c"])
    for other in ("V", "loading"):
        np.testing.assert_array_equal(loaded[other], table[other].reshape(len(loaded.t), -1)[:, 0])
    assert 0 < loaded.error["V"] < 0.1


def test_a_sweep_folder_of_format_2():
    runs, one = (
        jaxpdae.load_sweep(STORED / "format-2-sweep"),
        jaxpdae.load_solution(STORED / "format-2.nc"),
    )
    assert runs.ok.all() and runs.doubtful.shape == (3,)
    np.testing.assert_allclose(runs["loading"][1], one["loading"], atol=1e-8)
