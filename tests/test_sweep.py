"""Sweeps in one process."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from boxes import plate
from problems import blow_up, heat, make

import jaxpdae
from jaxpdae._sweeping import chunks

FIXED = {"grid": 10, "times": 3, "method": "splitting", "dt": 0.01}


@pytest.fixture(scope="module")
def problem():
    return heat(parameters={"k": 1.0, "a": 1.0}, initial={"u": "a*sin(pi*x)"})


@pytest.mark.parametrize("solver", ["sweep", "cyclic"])
def test_members_equal_single_solves(problem, solver, tmp_path):
    values = {"k": np.geomspace(0.02, 2, 7), "a": [1, 2, 3]}
    runs = jaxpdae.sweep(problem, values, product=True, chunk=10, linear_solver=solver, **FIXED)
    data = runs.to_xarray()
    assert data["u"].dims == ("k", "a", "t", "x")
    for m, (k, a) in enumerate(zip(*runs.params.values(), strict=True)):
        single = jaxpdae.solve(problem, {"k": k, "a": a}, **FIXED)["u"]
        np.testing.assert_allclose(runs["u"][m], single, atol=1e-10)
        np.testing.assert_allclose(data["u"].sel(k=k, a=a), single, atol=1e-10)
    axes = runs.plot(tmp_path / "map.png").axes[0]
    assert (axes.get_xlabel(), axes.get_xscale(), axes.get_yscale()) == ("k", "log", "linear")
    assert 0.01 < axes.get_xlim()[0] < 0.02


@pytest.mark.together
def test_bad_members_spoil_no_others():
    problem = blow_up()
    runs = jaxpdae.sweep(problem, {"a": [1, np.nan, 50, 2, 60]}, grid=10, reduce="max:u")
    assert runs.ok.tolist() == [True, False, False, True, False]
    assert runs.failures == {"initial_values": 1, "step_too_small": 2}
    np.testing.assert_allclose(runs["max_u"], [1, np.nan, np.nan, 2, np.nan])


def varied_data():
    """A table, a nonlinear flux condition, data that depend on t, and a limiter."""
    equations = ["dt(u) + dx(u*v) = dx(D*dx(u))", "dxx(v) = k*u + sin(t)"]
    ends = ["u = 1 + t", "v = k"], ["dx(u) + dx(u)^3 = -k*u", "dx(v) = 0"]
    parameters = {"k": 1.0, "D": jaxpdae.Table(x=[0, 0.3, 1], values=[1, 2, 1])}
    return make("u v", equations, *ends, {"u": "1 - x/2"}, 0.1, parameters=parameters)


def with_a_network():
    return jaxpdae.Problem.from_functions(
        lambda t, x, u, ut, ux, uxx, p: ut - p["k"] * uxx - p["D"] @ jnp.tanh(p["D"] * u[0]),
        fields=["u"],
        parameters={"k": 1.0, "D": np.ones(3)},
        domain={"x": [0, 1], "t": [0, 0.1]},
        boundary={"left": ["u = 0"], "right": ["u = 0"]},
        initial={"u": "sin(pi*x)"},
    )


@pytest.fixture
def used(monkeypatch):
    """The kinds of program that a sweep has run."""
    kinds, compiled = set(), chunks.compiled

    def watched(plan, program, *rest, **more):
        kinds.add(type(program).__name__)
        return compiled(plan, program, *rest, **more)

    monkeypatch.setattr(chunks, "compiled", watched)
    return kinds


@pytest.mark.parametrize(
    ("build", "method", "grid"),
    [(varied_data, "splitting", 12), (with_a_network, "linearly-implicit", 4)],
)
def test_members_in_lanes_equal_single_solves(build, method, grid, used):
    problem, k = build(), np.linspace(0.5, 1.5, 75)
    values = {"k": k, "D": np.linspace([1, 2, 1], [2, 1, 3], 75)}
    options = {"grid": grid, "method": method, "dt": 0.007, "times": [0, 0.031, 0.032, 0.1]}
    runs = jaxpdae.sweep(problem, values, chunk=70, **options)
    assert runs.ok.all() and used == {"Lockstep"}
    for m in range(75):
        single = jaxpdae.solve(problem, {name: v[m] for name, v in values.items()}, **options)
        np.testing.assert_allclose(runs.u[m], single.u, rtol=0, atol=1e-12)


def test_bad_members_in_lanes_end_as_they_do_alone(used):
    problem, a = blow_up(), np.linspace(1, 2, 40)
    a[[3, 17, 39]] = np.nan, 50, 1e200
    options = {"grid": 10, "method": "splitting", "dt": 1e-3, "times": [0.01, 0.1]}
    runs = jaxpdae.sweep(problem, {"a": a}, chunk=40, **options)
    assert np.flatnonzero(~runs.ok).tolist() == [3, 17, 39] and "Lockstep" in used
    for m in (16, 17, 39):
        single = jaxpdae.solve(problem, {"a": a[m]}, throw=False, **options)
        assert (runs.status[m], runs.t_end[m]) == (single.status, single.t_end)
        np.testing.assert_allclose(runs.u[m], single.u, atol=1e-10)


def test_a_periodic_sweep_does_without_lanes(used):
    settings = {"initial": {"u": "1 + cos(2*pi*x)"}, "parameters": {"k": 1.0}}
    problem = make("u", ["dt(u) = k*dxx(u) - k*u"], domain={"periodic": True}, **settings)
    k = np.linspace(1, 2, 40)
    runs = jaxpdae.sweep(problem, {"k": k}, chunk=40, reduce="integral:u", **FIXED)
    np.testing.assert_allclose(runs["integral_u"], (1 + 0.01 * k) ** -100)
    assert used == {"Program"}


@pytest.mark.together
def test_under_grad(problem):
    def total(a):
        return jaxpdae.sweep(problem, {"a": a}, reduce="integral:u", **FIXED)["integral_u"].sum()

    one = jaxpdae.solve(problem, **FIXED)
    np.testing.assert_allclose(
        jax.jit(jax.grad(total))(np.arange(3.0)), np.trapezoid(one["u"][-1], one.x)
    )


@pytest.mark.together
def test_folder_resumes_and_refuses_strangers(problem, tmp_path):
    values, options = {"k": np.linspace(1, 2, 5)}, FIXED | {"out": tmp_path, "chunk": 2}
    first = jaxpdae.sweep(problem, values, **options)
    kept = (tmp_path / "chunk-000000.npz").stat().st_mtime_ns
    (tmp_path / "chunk-000001.npz").write_bytes(b"damaged")
    with pytest.warns(jaxpdae.AccuracyWarning, match="chunk-000001.npz: damaged"):
        assert jaxpdae.load_sweep(tmp_path).failures == {"running": 2}
    with pytest.warns(jaxpdae.AccuracyWarning, match="chunk-000001.npz: damaged"):
        np.testing.assert_array_equal(jaxpdae.sweep(problem, values, **options).u, first.u)
    np.testing.assert_array_equal(jaxpdae.load_sweep(tmp_path).u, first.u)
    assert (tmp_path / "chunk-000000.npz").stat().st_mtime_ns == kept
    with pytest.raises(jaxpdae.ProblemError, match="different sweep"):
        jaxpdae.sweep(problem, values, params={"a": 2}, **options)


def test_too_large_a_result_is_refused(problem):
    many = np.linspace(1, 2, 10**5)
    with pytest.raises(jaxpdae.ProblemError, match="GiB.*reduce="):
        jaxpdae.sweep(problem, {"k": many, "a": many}, product=True, **FIXED)


@pytest.mark.parametrize("job", ["solve", "sweep", "gradient"])
def test_export_for_cuda(problem, job):
    options = {"grid": 37, "times": 2, "linear_solver": "cyclic"}

    def one(k):
        return jaxpdae.solve(problem, {"k": k[0]}, **options).u.sum()

    function = {
        "solve": one,
        "gradient": jax.grad(one),
        "sweep": lambda k: jaxpdae.sweep(problem, {"k": k}, **options).u,
    }[job]
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(np.ones(3)).mlir_module()
    assert not any(word in text for word in ("callback", "lapack", "xla_cpu"))
    assert not long_scans(jax.make_jaxpr(function)(np.ones(3)).jaxpr)
    options["linear_solver"] = "sweep"
    assert long_scans(jax.make_jaxpr(lambda k: one(k))(np.ones(3)).jaxpr)


def long_scans(jaxpr):
    """Count loops over the grid, apart from those of the fallback for bad pivots."""
    count = 0
    for equation in jaxpr.eqns:
        if "bad_pivots" not in str(equation.source_info.name_stack):
            count += equation.primitive.name == "scan" and equation.params["length"] >= 36
            count += sum(map(long_scans, jax.extend.core.jaxprs_in_params(equation.params)))
    return count


@pytest.mark.gpu
@pytest.mark.skipif(jax.default_backend() != "gpu", reason="needs a GPU")
@pytest.mark.parametrize("solver", ["sweep", "cyclic"])
def test_gpu_matches_cpu(solver):
    problem, values = jaxpdae.load("plasma"), {"b0": np.linspace(0.01, 0.05, 33)}
    options = {"grid": 80, "method": "splitting", "linear_solver": solver}
    on_cpu = jaxpdae.sweep(problem, values, devices=jax.devices("cpu"), **options)
    np.testing.assert_allclose(jaxpdae.sweep(problem, values, **options).u, on_cpu.u, atol=1e-10)


def test_results_that_outgrow_memory_stay_in_the_folder(tmp_path, monkeypatch):
    problem, values = heat(), {"k": np.linspace(0.5, 1, 5)}
    options = {"grid": 8, "times": 3, "product": True}
    wanted = jaxpdae.sweep(problem, values, **options)["u"]
    for module in ("room", "on_disk"):
        monkeypatch.setattr(f"jaxpdae._sweeping.{module}.free_memory", lambda: 500)
    with pytest.raises(jaxpdae.ProblemError, match="give a folder"):
        jaxpdae.sweep(problem, values, **options)
    first = jaxpdae.sweep(problem, values, out=tmp_path / "runs", chunk=2, **options)
    for runs in (first, jaxpdae.load_sweep(tmp_path / "runs")):
        assert runs.ok.all() and not isinstance(runs.u, np.ndarray)
        np.testing.assert_allclose(runs["u"], wanted, atol=1e-12)
        np.testing.assert_allclose(runs["u"][1:4, -1, 3], wanted[1:4, -1, 3], atol=1e-12)
    data = first.to_xarray()
    (tmp_path / "runs/chunk-000000.npz").unlink()  # after opening, so nothing was read by then
    np.testing.assert_allclose(data["u"].isel(k=3, t=1), wanted[3, 1], atol=1e-12)
    assert data["u"].isel(k=0).isnull().all()


def test_the_values_may_be_a_data_frame():
    runs = jaxpdae.sweep(heat(), pandas.DataFrame({"k": [0.5, 1.0]}), grid=8, times=3)
    assert runs.ok.all() and runs["u"][0, -1].max() > runs["u"][1, -1].max()


@pytest.mark.slow
def test_a_member_that_is_ill_posed_in_a_box_is_marked():
    problem, options = plate(end=1e-4), {"grid": 8, "times": 2}
    with pytest.raises(jaxpdae.ProblemError, match="ill-posed"):
        jaxpdae.solve(problem, {"k": -1}, **options)
    runs = jaxpdae.sweep(problem, {"k": [1, -1, -2, -3, 2]}, chunk=2, **options)
    assert runs.failures == {"ill_posed": 3} and np.isnan(runs["T"][1:4]).all()
    exact = np.exp(-2e-4 * np.pi**2 * np.array([1, 2]))
    np.testing.assert_allclose(runs["T"][[0, 4], -1, 4, 4], exact, rtol=5e-3)


def test_a_sweep_without_room_is_refused_before_anything_is_written(problem, tmp_path, monkeypatch):
    values, out = np.linspace(1, 2, 10**6), tmp_path / "runs"
    for huge in ({"k": values, "a": values}, {"k": range(10**12)}):
        with pytest.raises(jaxpdae.ProblemError, match="1,000,000,000,000 members are too many"):
            jaxpdae.sweep(problem, huge, product=True, out=out)
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=10**6))
    with pytest.raises(jaxpdae.ProblemError, match="larger disk"):
        jaxpdae.sweep(problem, {"k": values}, out=out, **FIXED)
    assert not out.exists()
