"""Time jaxpdae against its peers and against itself. Every figure is a ratio within this run.

    python experiments/benchmark.py [PART ...]

The parts are listed at the end of this file; those with peers need the bench extra.
"""

import gc
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import battery
import box_speed
import general_path
import identification
import jax
import many_fields
import numpy as np
import peers
import plasma_by_hand
import precision
import shapes
import waiting
from common import PAPER_FORMULAS, PICTURES, race
from matplotlib.figure import Figure

import jaxpdae
from jaxpdae._runs.execution import strongly_typed
from jaxpdae._runs.options import Options
from jaxpdae._runs.schemes import plan_for

PLASMA = jaxpdae.load("plasma")
ADAPTIVE = {"grid": 320, "times": [1.0], "convection": PAPER_FORMULAS}
SPLITTING = ADAPTIVE | {"method": "splitting"}
MODELS = {"plasma": (PAPER_FORMULAS, 1.0), "pnp": ("central", 0.05), "poroelastic": ("auto", 1.0)}
TRUTH = np.array([0.02, 1.0])

Contender = Callable[[float], Any]


def splitting() -> None:
    start = np.asarray(jaxpdae.solve(PLASMA, **SPLITTING | {"times": [0.0, 1.0]}).u[0])
    ours = partial(jaxpdae.solve, PLASMA, **SPLITTING)
    gap = np.abs(peers.numpy_splitting(start) - ours().u[0]).max()
    assert gap < 1e-4, gap
    assert np.abs(plasma_by_hand.splitting(start) - ours().u[0]).max() < 1e-4
    others = (partial(run, start) for run in (peers.numpy_splitting, plasma_by_hand.splitting))
    a, b, c = race(ours, *others)
    print(f"splitting: {1e3 * a:.1f} ms; NumPy and LAPACK take {b / a:.1f}x")
    print(f"splitting: {a / c:.2f}x the {1e3 * c:.1f} ms of JAX code for this model alone")


def _contenders(model: str, grid: int) -> tuple[dict[str, Contender], np.ndarray]:
    import numba

    problem, (convection, end) = jaxpdae.load(model), MODELS[model]
    solve = partial(jaxpdae.solve, problem, grid=grid, convection=convection, times=[0.0, end])
    reference, tiny = solve(rtol=1e-10), 1e-6 / grid**2
    y0 = np.asarray(reference.u[0])
    rate = np.asarray(solve(times=[0.0, tiny]).u[1] - y0) / tiny

    def ida(residual: Any, tol: float) -> Any:
        return peers.ida(residual, model, reference.x, y0, rate, [0.0, end], tol, TRUTH)[0]

    found = {"jaxpdae": lambda tol: solve(rtol=tol, atol=tol / 10).u_end}
    found["IDA, Numba"] = partial(ida, numba.njit(peers.LOOPS[model]))
    if model == "plasma":
        found["IDA, NumPy"] = partial(ida, peers.plasma)
    return found, np.asarray(reference.u[1])


def _errors(run: Contender, reference: np.ndarray, goal: float, step: float) -> dict[float, float]:
    """Return the error for tolerances `step` decades apart, until the goal is met."""
    errors = {}
    for tol in 10 ** -np.arange(2, 11, step):
        errors[tol] = np.abs(run(tol) - reference).max()
        if errors[tol] < goal:
            return errors
    raise AssertionError(f"no agreement with the reference: {errors[tol]:.1e}")


def _race_to(goal: float, reference: np.ndarray, *runs: Contender, step: float = 0.25) -> Any:
    """Return the times at the loosest tolerance with which each meets the goal."""
    return np.array(race(*(partial(r, min(_errors(r, reference, goal, step))) for r in runs)))


def against_peers() -> None:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    for axes, model in zip(figure.subplots(1, 3), MODELS, strict=True):
        found, reference = _contenders(model, 320)
        loose, tight = (_race_to(goal, reference, *found.values()) for goal in (1e-6, 1e-8))
        errors = {name: _errors(run, reference, 1e-8, 0.5) for name, run in found.items()}
        times = iter(race(*(partial(found[name], tol) for name in found for tol in errors[name])))
        for k, (name, curve) in enumerate(errors.items()):
            axes.loglog(curve.values(), [1e3 * next(times) for _ in curve], "o-", label=name)
            print(
                f"{model}, {name}: {1e3 * loose[k]:.1f} ms; "
                f"{loose[k] / loose[0]:.2f}x at 1e-6, {tight[k] / tight[0]:.2f}x at 1e-8"
            )
        axes.set(title=model, xlabel="error in time", ylabel="milliseconds")
        axes.legend()
    figure.savefig(PICTURES / "work-precision.png")


def against_dense_peers() -> None:
    start = time.perf_counter()
    y0 = np.asarray(jaxpdae.solve(PLASMA, **ADAPTIVE | {"times": [0.0, 1.0]}).u[0])
    first = time.perf_counter() - start
    found, reference = _contenders("plasma", 320)
    others = {f"Diffrax {n}": peers.diffrax_plasma(y0, n) for n in ("Kvaerno5", "Tsit5")}
    for name, run in (others | {"tinydiffeq": peers.tinydiffeq_plasma(y0)}).items():
        start = time.perf_counter()
        run(1e-3).block_until_ready()
        theirs = time.perf_counter() - start
        own, other = _race_to(1e-6, reference, found["jaxpdae"], run, step=0.5)
        ratio = other / own
        print(f"{name}: {ratio:.0f}x at 1e-6; first call {theirs:.1f} s against {first:.1f} s")


def scaling() -> None:
    grids = (100, 1000, 10_000)
    for model in MODELS:
        times: dict[str, list[float]] = {"jaxpdae": [], "IDA, Numba": []}
        for grid in grids:
            found, reference = _contenders(model, grid)
            found_times = _race_to(1e-6, reference, *(found[name] for name in times), step=0.5)
            for row, value in zip(times.values(), found_times, strict=True):
                row.append(value)
        print(
            model,
            "IDA with Numba takes",
            (np.divide(*list(times.values())[::-1])).round(2),
            "at",
            grids,
        )


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _first_and_warm(work: Callable[[], Any]) -> str:
    start = time.perf_counter()
    work()
    return f"first call {time.perf_counter() - start:.1f} s, warm {1e3 * race(work)[0]:.1f} ms"


def nodes() -> None:
    works = {
        grid: partial(
            jaxpdae.solve, PLASMA, **ADAPTIVE | {"grid": grid, "dt": 1e-3, "times": [4e-3]}
        )
        for grid in (1000, 10_000, 100_000, 1_000_000)
    }
    for grid, work in works.items():
        print(
            f"{grid} intervals, 4 steps: {_first_and_warm(work)}, peak {_peak_megabytes():.0f} MB"
        )
    small, large = race(works[10_000], works[100_000])
    print(f"100,000 intervals take {large / small:.1f}x the time of 10,000")


def fields() -> None:
    for n in (4, 8, 16, 32):
        start = time.perf_counter()
        ours, theirs, reference = many_fields.contenders(n)
        first = time.perf_counter() - start
        own, other = _race_to(1e-6, reference, ours, theirs)
        print(
            f"{n} fields: first call {first:.1f} s, then {1e3 * own:.1f} ms; "
            f"IDA with Numba takes {other / own:.2f}x"
        )


def _gradient_ratio(problem: Any, params: dict[str, Any], options: dict[str, Any]) -> str:
    def loss(p: Any) -> Any:
        return (jaxpdae.solve(problem, p, **options).u ** 2).sum()

    both, one = race(
        partial(jax.jit(jax.value_and_grad(loss)), params),
        partial(jaxpdae.solve, problem, params, **options),
    )
    return f"{both / one:.1f}x one solve"


def gradients() -> None:
    import tomllib

    keys = tomllib.loads(PLASMA.text)
    keys["parameters"]["b0"] = jaxpdae.Table(x=np.linspace(0, 1, 1000), values=np.full(1000, 0.02))
    field = jaxpdae.Problem.from_equations(**keys)
    for name, options in (("splitting", SPLITTING), ("adaptive", ADAPTIVE)):
        print(
            name,
            "gradient, 2 parameters:",
            _gradient_ratio(PLASMA, {"b0": 0.02, "d1": 1.0}, options),
        )
        print(
            name,
            "gradient, 1000 parameters:",
            _gradient_ratio(field, {"b0": np.full(1000, 0.02)}, options),
        )


def long_gradient() -> None:
    slope = jax.grad(lambda b: jaxpdae.solve(PLASMA, {"b0": b}, dt=1e-5, **SPLITTING)["u1"].sum())(
        0.02
    )
    print(f"gradient through 100,000 steps: {slope:.4f}, peak {_peak_megabytes():.0f} MB")


def sweeps() -> None:
    values = {"b0": np.linspace(0.015, 0.025, 1024)}
    limited = SPLITTING | {"convection": "auto"}
    for name, options in (
        ("splitting", SPLITTING),
        ("adaptive", ADAPTIVE),
        ("limited splitting", limited),
        ("default", {}),
    ):
        single = partial(jaxpdae.solve, PLASMA, **options)
        before = race(single)[0]
        member = race(partial(jaxpdae.sweep, PLASMA, values, **options))[0] / 1024
        one = min(before, race(single)[0])
        print(f"{name} sweep: a member takes {member / one:.2f}x one solve")


def gpu_counts() -> None:
    """In a process of its own, as it must set JAX up before anything is loaded."""
    subprocess.run([sys.executable, Path(__file__).with_name("gpu_counts.py")], check=True)


def sweep_memory() -> None:
    for count in (10_000, 100_000):
        values = {"b0": np.linspace(0.01, 0.05, count)}
        jaxpdae.sweep(PLASMA, values, reduce="integral:u1", **SPLITTING | {"grid": 20})
        gc.collect()
        print(f"{count} reduced members: peak {_peak_megabytes():.0f} MB")


def fit() -> None:
    import numba
    from scipy.optimize import least_squares

    times = [0.0, 0.25, 0.5, 0.75, 1.0]
    truth = jaxpdae.solve(PLASMA, rtol=1e-10, **ADAPTIVE | {"times": times})
    u, inner = np.asarray(truth.u), slice(32, 320, 32)
    data = {
        "t": truth.t[1:, None],
        "x": truth.x[inner],
        "u1": u[1:, inner, 0],
        "u2": u[1:, inner, 1],
    }
    options = {"grid": 320, "convection": PAPER_FORMULAS, "check_grid": False, "log": True}
    rate = np.diff(jaxpdae.solve(PLASMA, **ADAPTIVE | {"times": [0.0, 1e-9]}).u, axis=0)[0] / 1e-9

    def ours(tol: float) -> np.ndarray:
        best = jaxpdae.fit(
            PLASMA, data, {"b0": 0.05, "d1": 0.5}, rtol=tol, atol=tol / 10, **options
        )
        return np.array(list(best.params.values())) / TRUTH

    def theirs(residual: Any, tol: float) -> np.ndarray:
        def misfit(z: np.ndarray) -> np.ndarray:
            frames = peers.ida(
                residual, "plasma", truth.x, u[0], rate, times, tol, np.exp(z) * TRUTH
            )
            return (frames - u[1:])[:, inner, :2].ravel()

        # It stops at the accuracy that is asked for, and differences clear the solver's noise.
        # Their step is relative to z, so z is moved away from zero.
        start = np.log([0.05, 0.5] / TRUTH)
        found = least_squares(
            lambda z: misfit(z - 1), start + 1, diff_step=1e-3, xtol=1e-4, gtol=None
        )
        return np.exp(found.x - 1)

    residuals = {"Numba": numba.njit(peers.plasma_loop), "NumPy": peers.plasma}
    runs = [ours, *(partial(theirs, residual) for residual in residuals.values())]
    own, *others = _race_to(1e-4, np.ones(2), *runs, step=0.5)
    print(f"fit to 1e-4 in both parameters: {1e3 * own:.0f} ms")
    for name, other in zip(residuals, others, strict=True):
        print(f"fit: least_squares around IDA with {name} takes {other / own:.1f}x")


def checks() -> None:
    """Time what the warnings and the estimate add to a solve with default options."""
    for name in MODELS:
        problem = jaxpdae.load(name)
        plan = plan_for(problem, Options())
        whole = partial(
            plan.program.without_fallback.whole, strongly_typed(problem.parameters), plan.numbers
        )
        solve = partial(jaxpdae.solve, problem)
        bare, checked, plain, estimated = race(
            partial(whole, forward=True), whole, solve, partial(solve, estimate=True)
        )
        print(
            f"{name}: {1e3 * plain:.1f} ms; the checks take {(checked - bare) / plain:.0%} of it; "
            f"with the estimate {estimated / plain:.1f}x"
        )


def scalars() -> None:
    """Time the plasma model with three scalars that read the fields and act on them, weakly."""
    import tomllib

    keys = tomllib.loads(PLASMA.text)
    keys["equations"][0] += " + 1e-6*u1*(a + b + c)"
    keys["equations"] += ["dt(a) = integral(u1)", "dt(b) = at(u2, 0.5)", "c = mean(u3)"]
    keys["initial"] |= {"a": 0, "b": 0}
    bordered = jaxpdae.Problem.from_equations(scalars=["a", "b", "c"], **keys)
    with_them, without = race(*(partial(jaxpdae.solve, one) for one in (bordered, PLASMA)))
    print(f"three scalars: {with_them / without:.2f}x the solve without them")


def rejections() -> None:
    """Count the steps that Radau rejects on a small problem of index 2."""
    problem = jaxpdae.Problem.from_equations(
        fields=["u", "v"],
        equations=["dt(u) = dxx(u) + v", "u = sin(pi*x)*exp(-t)"],
        domain={"x": [0, 1], "t": [0, 1]},
    )
    for rtol in (1e-6, 1e-8, 1e-10):
        stats = jaxpdae.solve(problem, grid=10, rtol=rtol).stats
        print(f"index 2, {rtol=}: {stats['steps']} steps, {stats['rejected']} rejected")


def float32() -> None:
    with jax.enable_x64(False):
        for name, options in (("splitting", SPLITTING), ("adaptive", ADAPTIVE)):
            single = np.asarray(jaxpdae.solve(PLASMA, **options).u)
            with jax.enable_x64(True):
                exact = np.asarray(jaxpdae.solve(PLASMA, **options).u)
            print(f"float32, {name}: {np.abs(single - exact).max():.1e} from float64")


PARTS = {
    "command": waiting.command,
    "first-calls": waiting.first_calls,
    "first-fit": waiting.first_fit,
    "rejections": rejections,
    "splitting": splitting,
    "peers": against_peers,
    "precision": precision.main,
    "checks": checks,
    "dense-peers": against_dense_peers,
    "scaling": scaling,
    "nodes": nodes,
    "fields": fields,
    "gradients": gradients,
    "long-gradient": long_gradient,
    "sweeps": sweeps,
    "sweep-memory": sweep_memory,
    "gpu-counts": gpu_counts,
    "fit": fit,
    "sampling": identification.sampling,
    "float32": float32,
    "scalars": scalars,
    "battery": battery.against_pybamm,
    "battery-scaling": battery.scaling,
    "cavities": box_speed.cavities,
    "taylor-green": box_speed.taylor_green,
    "reactions": box_speed.reactions,
    "box-gradient": box_speed.gradient,
    "box-memory": box_speed.memory,
    "box-first-calls": general_path.first_calls,
    "warm-cavity": general_path.warm_cavity,
    "steady-flow": general_path.steady_flow,
    "cylinder": shapes.steady_cylinder,
    "vortex-street": shapes.vortex_street,
    "cut-scaling": shapes.scaling,
}

if __name__ == "__main__":
    if len(sys.argv) == 2:
        PARTS[sys.argv[1]]()
    else:
        print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}", flush=True)
        # A process each, so that first calls and peak memory are their own.
        for part in sys.argv[1:] or PARTS:
            subprocess.run([sys.executable, Path(__file__), part], check=False)
