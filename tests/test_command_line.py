"""The installed command, in processes of its own."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxpdae

ROOT = Path(__file__).resolve().parents[1]
MODEL = "convection-diffusion"
SMALL = ["--grid", "8", "--method", "linearly-implicit", "--convection", "central"]
SWEEP = ["sweep", MODEL, "--vary", "C0=-3:-1:23", "--chunk", "2", "--times", "0.1,0.2", *SMALL]


@pytest.fixture
def start(tmp_path):
    started = []

    def start(*args, **env):
        env = (
            os.environ
            | {"PYTHONPATH": str(ROOT), "JAXPDAE_CACHE_DIR": str(tmp_path / "cache")}
            | env
        )
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(
            subprocess.Popen(
                [sys.executable, "-m", "jaxpdae", *args], cwd=tmp_path, env=env, **pipes
            )
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def finish(process, code=0):
    out, err = process.communicate(timeout=240)
    assert process.returncode == code, err
    assert "Traceback" not in err
    return out, err


def wait_for(path, process):
    deadline = time.monotonic() + 240
    while not path.exists():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.002)


@pytest.fixture(scope="module")
def expected():
    options = {
        "grid": 8,
        "times": [0.1, 0.2],
        "method": "linearly-implicit",
        "convection": "central",
    }
    problem = jaxpdae.load(MODEL)
    return np.array(
        [jaxpdae.solve(problem, {"C0": c}, **options).u for c in np.linspace(-3, -1, 23)]
    )


def test_help_does_not_import_jax(start):
    out, err = finish(start("--help", PYTHONPROFILEIMPORTTIME="1"))
    assert "analyze" in out and "typer" in err and not re.search(r"\| +jax\b", err)


def test_the_result_comes_before_the_estimate(start):
    process = start(
        "solve", "plasma", "--method", "splitting", "--grid", "8", "--dt", "0.01", "--no-cache"
    )
    assert "Reached t = 1" in process.stdout.readline()
    process.send_signal(signal.SIGINT)  # With fixed steps, the estimate has yet to compile.
    assert "estimated error" not in finish(process, 130)[0]


def test_a_terminal_is_told_of_compiling(tmp_path):
    reader, terminal = os.openpty()
    command = [sys.executable, "-m", "jaxpdae", "solve", "plasma", "--grid", "8", "--no-cache"]
    variables, shown = os.environ | {"PYTHONPATH": str(ROOT)}, b""
    with subprocess.Popen(command, cwd=tmp_path, env=variables, stderr=terminal) as process:
        os.close(terminal)
        try:
            while b"Compiling" not in shown and (more := os.read(reader, 4096)):
                shown += more
        finally:
            process.kill()
            os.close(reader)
    assert b"Compiling" in shown


def test_the_wheel_works_and_a_second_run_compiles_nothing(start, tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    assert (tmp_path / "site/jaxpdae/py.typed").exists()
    wheel = {"PYTHONPATH": str(tmp_path / "site")}
    assert "plasma" in finish(start("models", **wheel))[0]
    assert (
        "max error"
        in finish(start("solve", MODEL, *SMALL, "--out", "a.nc", "--plot", "a.png", **wheel))[0]
    )
    assert jaxpdae.load_solution(tmp_path / "a.nc").ok and (tmp_path / "a.png").stat().st_size
    cached = set((tmp_path / "cache").rglob("*"))
    finish(start("solve", MODEL, *SMALL, "--set", "C0=-2", **wheel))
    assert cached and set((tmp_path / "cache").rglob("*")) == cached
    for path in filter(Path.is_file, cached):
        path.write_bytes(b"damaged")
    assert finish(start("solve", MODEL, *SMALL, **wheel))[1] == ""


def test_the_cache_can_be_off_or_unwritable(start, tmp_path):
    (tmp_path / "file").touch()
    off = start("solve", MODEL, *SMALL, "--no-cache")
    unwritable = start("solve", MODEL, *SMALL, JAXPDAE_CACHE_DIR=str(tmp_path / "file/cache"))
    for out, err in (finish(off), finish(unwritable)):
        assert "max error" in out and err == ""
    assert not (tmp_path / "cache").exists()


def test_fit_prints_json(start, tmp_path, expected):
    rows = [f"0.2,{j / 8},{u}" for j, u in enumerate(expected[11, 1, :, 0])]  # C0 = -2
    (tmp_path / "data.csv").write_text("\n".join(["t,x,u", *rows]))
    fit = start("fit", MODEL, "data.csv", "--start", "C0=-1", "--json", *SMALL)
    report = json.loads(finish(fit)[0])
    assert report["params"] == {"C0": pytest.approx(-2, rel=1e-6)}
    assert report["converged"] and report["stderr"]["C0"] < 1e-6


def test_analyze_prints_json(start):
    report = json.loads(
        finish(start("analyze", MODEL, "--json", "--grid", "10", "--dt", "0.05"))[0]
    )
    assert (report["time_index"], report["spatial_index"]) == (0, 0)
    assert report["stability"]["cfl"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["solve", "plasm"], "Did you mean 'plasma'"),
        (["solve", "plasma", "--set", "b0"], "NAME=VALUE"),
        (["solve", "plasma", "--out", "missing/run.nc"], "cannot be written"),
    ],
)
def test_mistakes_exit_with_2(start, args, message):
    assert message in finish(start(*args), 2)[1]


@pytest.mark.parametrize("in_lanes", [False, True])
def test_four_devices(start, tmp_path, expected, in_lanes):
    # 133 values hold the 23 expected ones, and give each device enough members for a group.
    many = [a.replace(":23", ":133") for a in SWEEP] + ["--chunk", "33"]
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=4"
    finish(start(*(many if in_lanes else SWEEP), "--out", "runs", XLA_FLAGS=flags))
    assert json.loads((tmp_path / "runs/sweep.json").read_text())["chunk"] == (
        132 if in_lanes else 8
    )
    found = jaxpdae.load_sweep(tmp_path / "runs").u[:: 6 if in_lanes else 1]
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_reduced_profile_shows_in_the_summary(start, expected):
    rows = finish(start(*SWEEP, "--reduce", "final:u"))[0].splitlines()
    shown = [float(row.split()[1]) for row in rows[2:7]]
    np.testing.assert_allclose(shown, expected[:5, -1, :, 0].max(axis=1), rtol=1e-6)


def two_processes(start, tmp_path, *words):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    shared = [*words, "--out", "runs", "--coordinator", address, "--processes", "2", "--process"]
    # The collectives would otherwise listen on whatever address the host's name has.
    (tmp_path / "sitecustomize.py").write_text(
        "from functools import partial\nfrom jaxlib import _jax as j\n"
        "j.make_gloo_tcp_collectives = partial(j.make_gloo_tcp_collectives, hostname='127.0.0.1')"
    )
    path = os.pathsep.join(map(str, (ROOT, tmp_path)))
    return [start(*shared, k, PYTHONPATH=path) for k in "01"]


@pytest.mark.slow
def test_a_sweep_on_two_processes_hears_sigterm(start, tmp_path):
    first, second = two_processes(start, tmp_path, *SWEEP, "--dt", "1e-6")
    wait_for(tmp_path / "runs/chunk-000000.npz", first)
    for process in (second, first):
        process.terminate()
    assert "same command resumes" in finish(first, 143)[1]
    finish(second, 143)


def test_two_processes_over_loopback(start, tmp_path, expected):
    first, second = two_processes(start, tmp_path, *SWEEP)
    assert "23 members, 23 ok" in finish(first)[0]
    assert "members" not in finish(second)[0]
    np.testing.assert_allclose(jaxpdae.load_sweep(tmp_path / "runs").u, expected, atol=1e-10)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_a_stopped_sweep_resumes(start, tmp_path, how):
    slow = [*SWEEP, "--dt", "1e-5", "--out"]
    process = start(*slow, "runs")
    wait_for(tmp_path / "runs/chunk-000000.npz", process)
    process.send_signal(how)
    err = finish(process, 143 if how == signal.SIGTERM else -how)[1]
    if how == signal.SIGTERM:
        assert "same command resumes" in err and not list(tmp_path.glob("runs/.draft*"))
    assert 0 < jaxpdae.load_sweep(tmp_path / "runs").ok.sum() < 23
    if how == signal.SIGKILL:
        finish(start(*slow, "runs"))
        finish(start(*slow, "whole"))
        resumed, whole = (jaxpdae.load_sweep(tmp_path / name) for name in ("runs", "whole"))
        assert resumed.ok.all() and np.array_equal(resumed.u, whole.u)
