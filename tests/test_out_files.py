"""What `solve --out` replaces, what it keeps, and how a continued run grows its file."""

import csv
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray

import jaxpdae
from jaxpdae._cli import solving
from jaxpdae._cli.commands import app
from jaxpdae._cli.keeping import OutFile
from jaxpdae._cli.signals import Interrupted

STORED = Path(__file__).with_name("stored")
GROWTH = """
fields = ["u"]
equations = ["dt(u) = k*u^2"]
parameters = {k = -1.0}
domain = {x = [0, 1], t = [0, 1]}
initial = {u = "1 + x"}
outputs = {left = "at(u, 0)"}
solve = {grid = 4, times = 5}
"""
BLOW_UP = "--set k=4"


def assert_exact(run):
    exact = 1 / (1 / (1 + run.x) + run.t[:, None])
    np.testing.assert_allclose(run["u"], exact, rtol=1e-5)
    np.testing.assert_allclose(run["left"], exact[:, 0], rtol=1e-5)


load_once = cache(jaxpdae.load)  # so that the tests share their compiled programs


@pytest.fixture
def solve(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxpdae._cli.opening.prepare", lambda *_: None)
    monkeypatch.setattr("jaxpdae._runs.planning.WORK_A_SLICE", 1)
    monkeypatch.setattr("jaxpdae.load", load_once)
    Path("growth.toml").write_text(GROWTH)

    def solve(words, until=None):
        def step(self, share):
            if share > until:
                raise Interrupted

        command = ["solve", "growth.toml", "--no-estimate", *words.split()]
        if until is None:
            return app(command, standalone_mode=False)
        with monkeypatch.context() as patch, pytest.raises(Interrupted):
            patch.setattr(solving.Solving, "_step", step)
            app(command, standalone_mode=False)

    return solve


@pytest.mark.parametrize("suffix", ["nc", "csv"])
def test_a_failed_or_interrupted_run_goes_beside_a_good_file(solve, suffix, capsys):
    solve(f"--out run.{suffix}")
    good = Path(f"run.{suffix}").read_bytes()
    for flag, name in (("", "failed"), ("--force", "failed-2")):
        with pytest.raises(jaxpdae.SolveError):
            solve(f"{BLOW_UP} --out run.{suffix} {flag}")
        assert f"run.{name}.{suffix}" in capsys.readouterr().err
        assert Path(f"run.{name}.{suffix}").exists()
    solve(f"--out run.{suffix}", until=0.3)
    assert Path(f"run.interrupted.{suffix}").exists()
    assert Path(f"run.{suffix}").read_bytes() == good
    solve(f"--set k=-2 --out run.{suffix}")
    assert Path(f"run.{suffix}").read_bytes() != good


def test_a_failed_run_takes_a_free_name_or_that_of_another_failure(solve):
    for k in (4, 5):
        with pytest.raises(jaxpdae.SolveError):
            solve(f"--set k={k} --out run.npz")
        assert jaxpdae.load_solution("run.npz").t_end == pytest.approx(1 / (2 * k), rel=1e-3)


def test_only_force_replaces_a_foreign_or_protected_file(solve):
    Path("run.nc").write_text("my notes")
    with pytest.raises(jaxpdae.ProblemError, match="not a result of jaxpdae.*--force"):
        solve("--out run.nc")
    assert Path("run.nc").read_text() == "my notes"
    solve("--out run.nc --force")
    Path("run.nc").chmod(0o444)
    with pytest.raises(jaxpdae.ProblemError, match="write-protected.*--force"):
        solve("--set k=-2 --out run.nc")
    assert_exact(jaxpdae.load_solution("run.nc"))
    solve("--set k=-2 --out run.nc --force")
    assert jaxpdae.load_solution("run.nc").params == {"k": -2}


def test_results_are_told_from_files_that_look_like_them(tmp_path):
    for path in STORED.glob("format-*.*"):
        if path.suffix != ".toml":
            OutFile(Path(shutil.copyfile(path, tmp_path / path.name)), False, None)
    (tmp_path / "empty.nc").touch()
    OutFile(tmp_path / "empty.nc", False, None)
    (tmp_path / "y.csv").write_bytes((STORED / "format-1.csv").read_bytes().replace(b",u", b",y"))
    OutFile(tmp_path / "y.csv", False, None)

    foreign, run = tmp_path / "foreign", jaxpdae.load_solution(STORED / "format-1.nc")
    foreign.mkdir()
    table = np.loadtxt(STORED / "format-1.csv", delimiter=",", skiprows=1)
    np.savetxt(foreign / "numpy.csv", table, delimiter=",", header="t,x,u", comments="")
    for name, rows in (("rounded", table.round(4)), ("scattered", table[np.arange(21) % 4 > 0])):
        with (foreign / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows([["t", "x", "u"], *rows.tolist()])
    (foreign / "rounded y.csv").write_bytes(
        (foreign / "rounded.csv").read_bytes().replace(b"u", b"y")
    )
    (foreign / "annotated.csv").write_bytes((STORED / "format-1.csv").read_bytes() + b"# good\r\n")
    np.savez(foreign / "arrays.npz", t=run.t, x=run.x, u=run.u)
    xarray.Dataset({"u": ("x", run.x)}).to_netcdf(foreign / "other.nc")
    run.save(tmp_path / "run.nc")
    xarray.load_dataset(tmp_path / "run.nc").assign(mine=1).to_netcdf(foreign / "worked on.nc")
    for path in foreign.iterdir():
        with pytest.raises(jaxpdae.ProblemError, match="not a result"):
            OutFile(path, False, None)


def test_a_file_that_appears_during_the_run_is_kept(tmp_path):
    file = OutFile(tmp_path / "run.npz", False, None)
    file.path.write_text("mine")
    path = file.keep(jaxpdae.load_solution(STORED / "format-1.npz"), None)
    assert file.path.read_text() == "mine" and jaxpdae.load_solution(path).ok


@pytest.mark.parametrize("name", ["run.nc", "run.npz"])
def test_a_run_that_is_continued_onto_its_file_keeps_all_frames(solve, name):
    solve(f"--out {name}", until=0.3)
    first, again = jaxpdae.load_solution(name), f"--continue {name} --out ./{name}"
    solve(again, until=0.5)
    assert first.t_end < jaxpdae.load_solution(name).t_end < 1
    solve(again)
    np.testing.assert_array_equal(jaxpdae.load_solution(name).t, [0, 0.25, 0.5, 0.75, 1])
    solve(f"{again} --times 0:2:5")
    run = jaxpdae.load_solution(name)
    np.testing.assert_array_equal(run.t, [0, 0.25, 0.5, 0.75, 1, 1.5, 2])
    np.testing.assert_array_equal(run.u[:2], first.u[:2])
    assert_exact(run)
    assert run.ok and len(run.stats["earlier_runs"]) == 3

    whole = Path(name).read_bytes()
    with pytest.raises(jaxpdae.SolveError):
        solve(f"{again} {BLOW_UP} --times 9")
    assert Path(name).read_bytes() == whole
    solve(f"--continue {name} --out other.npz --times 3")
    assert jaxpdae.load_solution("other.npz").t.tolist() == [3]


def test_frames_that_must_move_to_other_nodes_are_also_kept_as_they_were(solve):
    solve("--out run.nc")
    before = Path("run.nc").read_bytes()
    solve("--continue run.nc --out run.nc --grid 8 --times 1,2")
    run = jaxpdae.load_solution("run.nc")
    assert Path("run.earlier.nc").read_bytes() == before and run.u.shape == (6, 9, 1)
    np.testing.assert_allclose(run["u"], 1 / (1 / (1 + run.x) + run.t[:, None]), rtol=2e-3)


def test_an_error_in_the_estimate_does_not_lose_the_run(solve, monkeypatch):
    def out_of_memory(*_):
        raise MemoryError

    monkeypatch.setattr("jaxpdae._solve.estimated", out_of_memory)
    with pytest.raises(MemoryError):
        solve("--estimate --out run.npz")
    assert_exact(jaxpdae.load_solution("run.npz"))
