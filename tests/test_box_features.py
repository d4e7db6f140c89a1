"""A box works with transforms, sweeps, fits, events, files, pictures and the command line."""

import os
import subprocess
import sys
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from boxes import SQUARE, flow, plate, quietly
from PIL import Image

import jaxpdae
from jaxpdae import Problem, Status, solve
from jaxpdae._cli.commands import app

pytestmark = pytest.mark.slow

SMALL = {"grid": (10, 8), "times": 3}


@cache
def vortex():
    slip = {"all": ["u = 0", "dn(v) = 0"]} | dict.fromkeys(
        ["bottom", "top"], ["v = 0", "dn(u) = 0"]
    )
    start = "sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"
    return flow(
        slip, SQUARE | {"t": [0, 1]}, nu=0.02, start=start, outputs={"energy": "mean(u^2 + v^2)"}
    )


@cache
def run():
    return solve(vortex(), **SMALL)


def test_shapes_and_values_between_nodes_and_frames():
    assert run()["p"].shape == (3, 11, 9) and run().u.shape == (3, 11, 9, 3) and len(run().y) == 9
    found = run().evaluate(0.5, np.array([0.33, 0.9]), y=0.21)[:, 0]
    exact = np.exp(-0.02 * np.pi**2) * np.sin(np.pi * np.array([0.33, 0.9])) * np.cos(0.21 * np.pi)
    np.testing.assert_allclose(found, exact, atol=5e-3)


def test_transforms_and_a_sweep():
    def energy(nu):
        return solve(vortex(), {"nu": nu}, **SMALL)["energy"][-1]

    values = np.array([0.0199, 0.02, 0.0201])
    runs = jaxpdae.sweep(vortex(), {"nu": values}, **SMALL)
    np.testing.assert_allclose(runs["u"][1], run()["u"], atol=1e-12)
    assert runs.to_xarray()["u"].dims == ("member", "t", "x", "y")
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(energy)))(values)
    np.testing.assert_allclose(found, runs["energy"][:, -1], rtol=1e-10)
    assert slopes[1] == pytest.approx(float(found[2] - found[0]) / 2e-4, rel=1e-4)
    assert jax.export.export(jax.jit(energy), platforms=["cuda"])(0.02).platforms == ("cuda",)


def test_a_gradient_on_the_general_path():
    problem = plate("dt(T) = div((k + T^2)*grad(T))")

    def peak(k):
        return solve(problem, {"k": k}, grid=6, times=2, rtol=1e-8)["T"][-1, 3, 3]

    both = jax.jit(jax.value_and_grad(peak))
    assert both(1.0)[1] == pytest.approx(float(both(1.001)[0] - both(0.999)[0]) / 2e-3, rel=1e-4)
    assert "callback" not in jax.export.export(both, platforms=["cuda"])(1.0).mlir_module()


def test_a_viscosity_is_fitted(tmp_path):
    run().save(tmp_path / "samples.csv")
    best = jaxpdae.fit(
        vortex(), tmp_path / "samples.csv", {"nu": 0.03}, grid=(10, 8), check_grid=False
    )
    assert best.params["nu"] == pytest.approx(0.02, rel=1e-3) and "y" in best.points
    best.plot(tmp_path / "fit.png")


def test_an_event():
    stopped = solve(plate(end=1), grid=32, times=3, event="T - 0.5")
    assert stopped.status == Status.EVENT and np.isnan(stopped.u[1:]).all()
    assert stopped.t_end == pytest.approx(np.log(2) / (2 * np.pi**2), rel=0.01)


@pytest.mark.parametrize("suffix", [".nc", ".npz"])
def test_files(tmp_path, suffix):
    run().save(tmp_path / f"run{suffix}")
    loaded = jaxpdae.load_solution(tmp_path / f"run{suffix}")
    for name in ("x", "y", "u", "u_end"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(run(), name))
    np.testing.assert_array_equal(loaded["energy"], run()["energy"])
    assert loaded.stats["path"] == "fast"
    if suffix == ".nc":
        assert xarray.load_dataset(tmp_path / "run.nc")["p"].dims == ("t", "x", "y")


def test_a_run_that_is_interrupted_goes_on(tmp_path, monkeypatch):
    def interrupt(share):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxpdae._runs.planning.WORK_A_SLICE", 1)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(vortex(), progress=interrupt, max_steps=100_000, **SMALL)
    caught.value.solution.save(tmp_path / "part.nc")
    part = jaxpdae.load_solution(tmp_path / "part.nc")
    assert 0 < part.t_end < 1
    np.testing.assert_allclose(solve(vortex(), initial=part, times=3).u_end, run().u_end, atol=1e-5)
    finer = solve(vortex(), initial=part, times=3, grid=(20, 16))
    np.testing.assert_allclose(finer.u_end[::2, ::2], run().u_end, atol=0.04)


def test_the_command_draws_and_films(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("jaxpdae._cli.opening.prepare", lambda *_: None)
    monkeypatch.setattr("jaxpdae.load", lambda _: vortex())
    words = f"solve vortex --grid 10x8 --frames 3 --no-estimate --plot {tmp_path}/run.gif"
    assert not app(words.split(), standalone_mode=False)
    assert "splitting (fast path), 10 x 8 intervals" in capsys.readouterr().out
    assert Image.open(tmp_path / "run.gif").n_frames == 3
    speed = run().plot(tmp_path / "run.png").axes[0]
    assert speed.get_title() == "|(u, v)|" and len(speed.collections) == 2  # with streamlines


def test_functions_reach_as_far_as_text():
    def residual(t, x, u, u_t, u_x, u_xx, params):
        velocity, pressure_slope = u[:2], u_x[2]
        spread = params["nu"] * jnp.trace(u_xx[:2], axis1=1, axis2=2)
        momentum = u_t[:2] + u_x[:2] @ velocity + pressure_slope - spread
        return jnp.append(momentum, u_x[0, 0] + u_x[1, 1])

    def slip(axis):
        return lambda t, x, u, u_x, params: [u[axis], u_x[1 - axis, axis]]

    problem = Problem.from_functions(
        residual,
        fields=["u", "v", "p"],
        parameters={"nu": 0.02},
        domain=SQUARE | {"t": [0, 1]},
        boundary={"all": slip(0), "bottom": slip(1), "top": slip(1)},
        initial={
            "u": lambda x, _: jnp.sin(jnp.pi * x[0]) * jnp.cos(jnp.pi * x[1]),
            "v": "-cos(pi*x)*sin(pi*y)",
        },
    )
    found = solve(problem, **SMALL)
    assert found.stats["path"] == "fast"
    np.testing.assert_allclose(found.u, run().u, atol=1e-8)


def test_a_flux_with_a_table_in_a_function():
    table = jaxpdae.Table(at=[-1, 0.5, 2], values=[1.0, 1.5, 1.0])
    problem = Problem.from_functions(
        lambda t, x, u, u_t, u_x, u_xx, params: u_t,
        lambda t, x, u, u_x, params: -params["c"](u[0]) * u_x,
        fields=["T"],
        parameters={"c": table},
        domain=SQUARE | {"t": [0, 0.05]},
        boundary={"all": ["T = 0"]},
        initial={"T": "sin(pi*x)*sin(pi*y)"},
    )
    text = plate("dt(T) = div(c(T)*grad(T))", parameters={"c": table})
    np.testing.assert_allclose(*(quietly(p, grid=5, times=2).u for p in (problem, text)), atol=1e-7)


def test_a_run_spreads_over_devices():
    code = """
import jax, numpy as np, jaxpdae
from jaxpdae._runs.on_box import sizes
jax.config.update("jax_enable_x64", True)
options = dict(params={"nu": 0.1}, grid=13, times=[0.1])
alone = jaxpdae.solve(jaxpdae.load("cavity"), **options)
sizes.SPREAD_FROM = 1
spread = jaxpdae.solve(jaxpdae.load("cavity"), **options)
assert spread.stats["devices"] == len(spread.u.sharding.device_set) == 2
assert np.abs(np.asarray(spread.u) - np.asarray(alone.u)).max() < 1e-9
"""
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"XLA_FLAGS": flags}, check=True)
