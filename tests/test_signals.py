"""Ctrl-C and SIGTERM in each phase of a command, which sends them to itself at a chosen moment."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxpdae

ROOT = Path(__file__).resolve().parents[1]
HEAT = """
fields = ["u"]
equations = ["dt(u) = lap(u)"]
domain = {{x = [0, 1], {y} t = [0, 0.1]}}
boundary = {{left = ["u = 0"], right = ["u = 0"]}}
initial = {{u = "sin(pi*x)"}}
"""
PROLOGUE = """
import os, sys, time
def send():
    os.kill(os.getpid(), {number})
    os.kill(os.getpid(), {number})  # as `timeout` does
def send_and_swallow(*_):
    try:
        send()
        time.sleep(200)
    except BaseException:
        pass
"""
WHILE_IMPORTING = """
class Finder:
    def find_spec(self, name, *_):
        if name == "{}":
            send_and_swallow()
sys.meta_path.insert(0, Finder())
"""
WHILE_STEPPING = """
import contextlib
from jaxpdae._cli import solving
from jaxpdae._cli.signals import signals
from jaxpdae._runs import planning
planning.WORK_A_SLICE = 1
def show(share):
    while share > 0.3 and signals.received is None:
        send()
        time.sleep(0.01)
solving.progress_bar = lambda *_: contextlib.nullcontext(show)
"""
WHILE_ESTIMATING = """
import jaxpdae._solve
jaxpdae._solve.estimated = send_and_swallow
"""
WHILE_SAVING = """
import numpy
savez = numpy.savez
numpy.savez = lambda *a, **k: (send(), time.sleep(0.3), savez(*a, **k))
"""
WHILE_DRAWING = """
import matplotlib.figure
matplotlib.figure.Figure.savefig = lambda *a, **k: send_and_swallow()
"""


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture
def command(tmp_path, cache):
    (tmp_path / "line.toml").write_text(HEAT.format(y=""))
    (tmp_path / "box.toml").write_text(HEAT.format(y='y = [0, 1], periodic = ["y"],'))

    def command(words, number=0, moment=""):
        script = f"{PROLOGUE.format(number=int(number))}{moment}\n"
        script += "from jaxpdae.__main__ import main\nmain()"
        done = subprocess.run(
            [sys.executable, "-c", script, *words.split()],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(ROOT), "JAXPDAE_CACHE_DIR": str(cache)},
            capture_output=True,
            text=True,
            timeout=150,
        )
        assert done.returncode == (number and 128 + number), done.stderr
        assert "Traceback" not in done.stderr and not list(tmp_path.glob(".draft*"))
        return done

    return command


def assert_exact(path):
    run = jaxpdae.load_solution(path)
    reached = run.t <= run.t_end
    middle = run["u"][reached, len(run.x) // 2].reshape(reached.sum(), -1)[:, 0]
    np.testing.assert_allclose(middle, np.exp(-(np.pi**2) * run.t[reached]), atol=0.01)
    return run


@pytest.mark.parametrize(("module", "number"), [("typer", signal.SIGINT), ("jax", signal.SIGTERM)])
def test_a_signal_during_the_imports_ends_the_command(command, module, number):
    done = command("solve line.toml --out run.nc", number, WHILE_IMPORTING.format(module))
    assert (done.stdout, done.stderr) == ("", "Interrupted.\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "number"), [("line", signal.SIGTERM), ("line", signal.SIGINT), ("box", signal.SIGTERM)]
)
def test_a_signal_during_the_steps_saves_them(command, tmp_path, name, number):
    words = f"solve {name}.toml --grid 16 --frames 11 --no-estimate --out run.nc"
    assert "--continue run.nc" in command(words, number, WHILE_STEPPING).stdout
    assert 0.03 < assert_exact(tmp_path / "run.nc").t_end < 0.1
    if number == signal.SIGTERM:
        command(f"solve {name}.toml --no-estimate --continue run.nc --out run.nc")
        run = assert_exact(tmp_path / "run.nc")
        assert run.ok and run.t.tolist() == np.linspace(0, 0.1, 11).tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("moment", "flags"),
    [
        (WHILE_ESTIMATING, ""),
        (WHILE_SAVING, "--no-estimate"),
        (WHILE_DRAWING, "--no-estimate --plot run.png"),
    ],
    ids=["estimating", "saving", "drawing"],
)
def test_a_signal_after_the_steps_loses_none(command, tmp_path, moment, flags):
    words = f"solve line.toml --grid 16 --frames 11 --out run.npz {flags}"
    assert "Reached t = 0.1" in command(words, signal.SIGTERM, moment).stdout
    assert assert_exact(tmp_path / "run.npz").ok
