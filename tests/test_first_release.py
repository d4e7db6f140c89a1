"""What was written against the first release keeps working. This uses its public names alone."""

import inspect
import shutil
import tomllib
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
import typer

import jaxpdae
from jaxpdae.__main__ import app

STORED = Path(__file__).with_name("stored")
RELEASED = tomllib.loads((STORED / "release-1-interface.toml").read_text())


def test_arguments_keep_their_names_and_places():
    for name, text in RELEASED["arguments"].items():
        now, then = list(inspect.signature(attrgetter(name)(jaxpdae)).parameters), text.split()
        placed = [word for word in then if not word.startswith("*")]
        assert now[: len(placed)] == placed and {word.lstrip("*") for word in then} <= set(now)


def test_attributes_and_flags_remain():
    for name, text in RELEASED["attributes"].items():
        kind = getattr(jaxpdae, name)
        assert set(text.split()) <= {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
    commands = typer.main.get_command(app).commands
    for name, text in RELEASED["flags"].items():
        flags = {flag for one in commands[name].params for flag in (*one.opts, *one.secondary_opts)}
        assert set(text.split()) <= flags


def test_a_half_done_sweep_resumes(tmp_path):
    folder = shutil.copytree(STORED / "format-1-sweep", tmp_path / "runs")
    (folder / "chunk-000001.npz").unlink()
    problem, before = (
        jaxpdae.load(STORED / "format-1.toml"),
        jaxpdae.load_sweep(STORED / "format-1-sweep"),
    )
    with pytest.warns(UserWarning, match="2 members were computed by an earlier"):
        runs = jaxpdae.sweep(problem, {"C0": [-4, -3, -2]}, grid=6, times=3, out=folder)
    assert runs.ok.all() and runs.u.shape == (3, 3, 7, 1)
    np.testing.assert_array_equal(runs.u[:2], before.u[:2])
    np.testing.assert_allclose(runs.u[2], before.u[2], atol=0.01)


def test_times_is_still_a_time_and_frames_a_count(monkeypatch, tmp_path):
    monkeypatch.setattr("jaxpdae._cli.opening.prepare", lambda *_: None)
    words = ["solve", str(STORED / "format-1.toml"), "--grid", "6", "--no-estimate"]
    with pytest.raises(jaxpdae.ProblemError, match="write --frames 3"):
        app([*words, "--times", "3"], standalone_mode=False)
    for flags, times in ((["--times", "0.1"], [0.1]), (["--frames", "3"], [0, 0.1, 0.2])):
        app([*words, *flags, "--out", str(tmp_path / "run.npz")], standalone_mode=False)
        np.testing.assert_allclose(jaxpdae.load_solution(tmp_path / "run.npz").t, times)
