"""Saving and loading. The files in stored/ must open in every later release: never rewrite them."""

import shutil
from functools import cache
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


def test_a_file_and_a_folder_with_checksums():
    sealed, plain = (jaxpdae.load_solution(STORED / f"format-2{n}.nc") for n in ("-sealed", ""))
    np.testing.assert_equal((sealed.u, sealed.u_end), (plain.u, plain.u_end))
    sealed, plain = (jaxpdae.load_sweep(STORED / f"format-2{n}-sweep") for n in ("-sealed", ""))
    np.testing.assert_array_equal(sealed.u, plain.u)


def test_a_sweep_folder_of_format_2():
    runs, one = (
        jaxpdae.load_sweep(STORED / "format-2-sweep"),
        jaxpdae.load_solution(STORED / "format-2.nc"),
    )
    assert runs.ok.all() and runs.doubtful.shape == (3,)
    np.testing.assert_allclose(runs["loading"][1], one["loading"], atol=1e-8)


def beam(t, x, c=0.5):
    omega = c * np.pi**2
    mode, integral = np.cos(omega * t), 2 / np.pi * np.sin(omega * t) / omega
    return {"w": mode * np.sin(np.pi * x), "S": integral, "middle": mode}


def membrane(t, x, y):
    return {"w": np.cos(2**0.5 * np.pi * t) * np.sin(np.pi * x) * np.sin(np.pi * y)}


def vortex(t, x, y):
    decay, x, y = np.exp(-0.1 * np.pi**2 * t), np.pi * x, np.pi * y
    return {
        "u": decay * np.sin(x) * np.cos(y),
        "v": -decay * np.cos(x) * np.sin(y),
        "p": decay**2 * (np.cos(2 * x) + np.cos(2 * y)) / 4,
    }


@cache
def stored_problem(name):
    return jaxpdae.load(STORED / f"format-2-{name}.toml")


def assert_exact(solution, exact, atol):
    """Compare the last frame. `atol` allows for the error of the stored, coarse grid."""
    axes = np.ix_(*(getattr(solution, axis) for axis in "xy"[: solution.u.ndim - 2]))
    for name, values in exact(solution.t[-1], *axes).items():
        np.testing.assert_allclose(solution[name][-1], values, atol=atol, err_msg=name)


PARTLY_SOLVED = [(beam, 0.006), (membrane, 0.008), (vortex, 0.025)]


@pytest.mark.parametrize("suffix", ["nc", "npz"])
@pytest.mark.parametrize(("exact", "atol"), PARTLY_SOLVED)
def test_hidden_and_staggered_fields_open_whole(exact, atol, suffix):
    problem = stored_problem(exact.__name__)
    loaded = jaxpdae.load_solution(STORED / f"format-2-{exact.__name__}.{suffix}")
    assert loaded.ok and not loaded.warnings and loaded.stats["steps"] > 0
    assert loaded.fields == problem.fields and loaded.params == problem.parameters
    assert loaded.problem_text == problem.text and loaded.t_end == loaded.t[-1]
    np.testing.assert_allclose(loaded.u_end, loaded.u[-1], atol=1e-12)
    assert_exact(loaded, exact, atol)


@pytest.mark.slow
@pytest.mark.parametrize(("exact", "atol"), PARTLY_SOLVED)
def test_hidden_and_staggered_fields_continue(exact, atol):
    problem = stored_problem(exact.__name__)
    for suffix in ("nc", "npz"):
        loaded = jaxpdae.load_solution(STORED / f"format-2-{exact.__name__}.{suffix}")
        continued = jaxpdae.solve(problem, initial=loaded, times=2)
        assert continued.t[0] == loaded.t_end < continued.t_end
        assert_exact(continued, exact, atol)
    # The state is taken over as it was stored, so only the error in time sets the two apart.
    unbroken = jaxpdae.solve(problem, grid=loaded.discretisation["grid"], times=2)
    np.testing.assert_allclose(continued.u_end, unbroken.u_end, atol=1e-4)


def test_a_half_done_sweep_resumes(tmp_path):
    folder = shutil.copytree(STORED / "format-2-half-sweep", tmp_path / "runs")
    before, first_chunk = jaxpdae.load_sweep(folder), (folder / "chunk-000000.npz").stat()
    assert before.ok.tolist() == [True, True, False, False, False]
    speeds, times = [0.3, 0.4, 0.5, 0.6, 0.7], [0, 0.1, 0.2]
    runs = jaxpdae.sweep(stored_problem("beam"), {"c": speeds}, grid=16, times=times, out=folder)
    assert (folder / "chunk-000000.npz").stat().st_mtime_ns == first_chunk.st_mtime_ns
    np.testing.assert_array_equal(runs.u[:2], before.u[:2])
    for opened in (runs, jaxpdae.load_sweep(folder)):
        assert opened.ok.all()
        for member, c in enumerate(speeds):
            for name, values in beam(0.2, opened.x, c).items():
                np.testing.assert_allclose(opened[name][member, -1], values, atol=0.006)
