"""The causes of speed, read from the programs. Nothing is timed."""

import re

import jax
import numpy as np
import pytest
from problems import error, heat, make, prescribed
from scipy.integrate import solve_ivp

import jaxpdae
from jaxpdae._runs.execution import strongly_typed
from jaxpdae._runs.options import Options
from jaxpdae._runs.schemes import plan_for
from jaxpdae._runs.sliced import sliced


def test_new_values_are_not_traced_again():
    problem, traced = heat(), []
    jaxpdae.solve(problem, grid=8)

    def listen(event, duration, **_):
        traced.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        jaxpdae.solve(problem, {"k": 2}, grid=8, rtol=1e-8)
        jaxpdae.solve(problem, {"k": np.float64(3)}, grid=8)
        assert traced == []
        jax.jit(lambda a: a + 1)(1.0)
        assert traced
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_the_program_does_not_grow_with_the_grid():
    problem = jaxpdae.load("plasma")

    def program(grid):
        options = {"grid": grid, "method": "splitting", "dt": 0.1, "times": 2}
        traced = jax.jit(lambda b: jaxpdae.solve(problem, {"b0": b}, **options).u).trace(0.02)
        assert "scan" in str(traced.jaxpr)
        return traced.lower().as_text()

    small, large = program(100), program(1000)
    assert large.count("\n") <= 1.01 * small.count("\n")
    assert "xla_cpu_small_call" in large
    assert not any(f"{a}x{b}" in large for a in (1001, 4004) for b in (1001, 4004))


def test_no_loop_copies_the_array_that_it_fills():
    def total(k):
        options = {"grid": 36, "times": 2, "method": "linearly-implicit", "dt": 0.1 / 52}
        return jaxpdae.solve(heat(), {"k": k}, **options).u.sum()

    text = jax.jit(jax.grad(total)).lower(1.0).compile().as_text()
    parts = dict(re.findall(r"(?ms)^%([\w.-]+) \(.*?\{\n(.*?)^\}", text))
    bodies = [parts[name] for name in re.findall(r"body=%([\w.-]+)", text)]
    # The states of the 52 steps, and the factors along the 37 nodes.
    along_nodes = [body for body in bodies if re.search(r"f64\[37,2\]\S* (fusion|dyn)", body)]
    assert along_nodes and any("f64[53,1,37]" in body for body in bodies)
    assert not any(re.search(r"f64\[53,1,37\]\S* copy\(", body) for body in bodies)
    innermost = [body for body in along_nodes if not re.search(r" (while|call)\(", body)]
    assert innermost and not any(re.search(r"37[,\]]\S* copy\(", body) for body in innermost)


@pytest.mark.parametrize("method", ["rodas5p", "splitting"])
def test_kernels_compile_on_a_grid_that_xla_shares_among_threads(method):
    problem = heat(t=1e-3)
    solution = jaxpdae.solve(problem, grid=100_000, times=2, method=method, dt=1e-4)
    assert error(problem, solution).max() < 1e-5  # the splitting is due pi^4 t dt/2 = 5e-6


@pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="only JAX 0.10 aborts otherwise")
def test_every_argument_of_a_kernel_stays_in_use():
    def total(b0):
        options = {"grid": 320, "times": 2, "method": "splitting"}
        return jaxpdae.solve(jaxpdae.load("plasma"), {"b0": b0}, **options).u.sum()

    text = jax.jit(jax.value_and_grad(total)).lower(0.02).compile().as_text()
    parts = dict(re.findall(r"(?ms)^%([\w.-]+) \(.*?\{\n(.*?)^\}", text))
    kernels = [parts[name] for name in re.findall(r"to_apply=%([\w.-]+).*small_call", text)]
    assert kernels
    for kernel in kernels:
        for name in re.findall(r"(%[\w.-]+) = \S+ parameter\(", kernel):
            assert len(re.findall(re.escape(name) + r"[,) ]", kernel)) > 1, name


def test_the_first_solve_holds_one_copy_of_each_sweep_along_the_nodes():
    problem = jaxpdae.load("plasma")
    plan, params = plan_for(problem, Options()), strongly_typed(problem.parameters)
    runner = sliced(plan.program.without_fallback, plan.page)
    given = runner.given(plan.numbers, 1000, 1000)
    first = runner.first.jitted.lower(params, given)
    steps = runner.advance.jitted.lower(given, *first.out_info).as_text()
    # Time, the stages and the frames; along the nodes, the factors and the two substitutions.
    assert steps.count("stablehlo.while") == 6


def test_radau_rejects_few_steps_at_index_two():
    solution = jaxpdae.solve(prescribed(), grid=10, rtol=1e-8)
    assert solution.stats["rejected"] <= solution.stats["steps"] / 20
    # On the grid, v = (the second difference's eigenvalue - 1) u.
    exact = (200 * (1 - np.cos(np.pi / 10)) - 1) * np.exp(-solution.t)
    np.testing.assert_allclose(solution["v"][:, 5], exact, rtol=1e-7)


def test_many_competing_species_against_scipy():
    n, x = 9, np.linspace(0, 1, 11)
    names, rates = [f"c{i}" for i in range(n)], 1 + np.arange(n) / n
    crowding = 0.1 + np.cos(np.arange(n * n)).reshape(n, n) ** 2 / n
    equations = [
        f"dt({c}) = {0.01 * (i + 1)}*dxx({c}) + {c}*({rates[i]}"
        + "".join(f" - {a}*{other}" for a, other in zip(crowding[i], names, strict=True))
        + ")"
        for i, c in enumerate(names)
    ]
    ends = [f"{c} = 0" for c in names]
    problem = make(" ".join(names), equations, ends, ends, dict.fromkeys(names, "sin(pi*x)"))

    def rate(t, y):
        c = y.reshape(-1, n)
        bends = np.diff(np.pad(c, ((1, 1), (0, 0))), 2, axis=0) * np.arange(1, n + 1)
        return (bends + c * (rates - c @ crowding.T)).ravel()

    start = np.repeat(np.sin(np.pi * x[1:-1]), n)
    expected = solve_ivp(rate, (0, 1), start, rtol=1e-10, atol=1e-12).y[:, -1].reshape(-1, n)
    assert np.abs(jaxpdae.solve(problem, grid=10).u_end[1:-1] - expected).max() < 1e-6
