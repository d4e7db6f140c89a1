"""What a GPU would run: the members of a batch together. JAXPDAE_TOGETHER=1 runs it on a CPU."""

import re
from collections import Counter
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from boxes import plate
from problems import blow_up, heat, make

import jaxpdae
from jaxpdae._cli.commands import app
from jaxpdae._compiler import devices
from jaxpdae._files.problems import parse_problem
from jaxpdae._linalg import solver
from jaxpdae._runs.on_line.space import LineSpace
from jaxpdae._sweeping import chunks, pooling, slices


@pytest.fixture
def together(monkeypatch):
    monkeypatch.setenv("JAXPDAE_TOGETHER", "1")


@pytest.fixture
def passes(monkeypatch):
    """Counts the passes of the time loop, by the solver and the number of members in them."""
    counts, compile_ = Counter(), slices.Slices._program

    def attempts(state):
        return np.array(state.steps) + np.array(state.rejected)

    def watched(self, function, *args, width=None):
        program = compile_(self, function, *args, width=width)

        class Counted:
            memory_analysis = program.memory_analysis

            def __call__(_, *args):
                before, state = attempts(args[-1]), program(*args)
                counts[self._stages.program.solver, width] += (attempts(state) - before).max()
                return state

        return program if width is None else Counted()

    monkeypatch.setattr(slices.Slices, "_program", watched)
    return counts


def on_both(monkeypatch, run):
    """Return what `run` gives by the CPU's route, and by the GPU's."""
    monkeypatch.delenv("JAXPDAE_TOGETHER", raising=False)
    on_cpu = run()
    monkeypatch.setenv("JAXPDAE_TOGETHER", "1")
    return on_cpu, run()


def assert_alike(first, second, rtol=1e-7):
    for part in ("status", "doubtful"):
        np.testing.assert_array_equal(getattr(first, part), getattr(second, part))
    np.testing.assert_allclose(second.t_end, first.t_end, rtol=rtol)
    for a, b in zip(*(jax.tree.leaves((r.u, r.reduced)) for r in (first, second)), strict=True):
        np.testing.assert_allclose(b, a, rtol=rtol, atol=1e-10)


def switched():
    """At the time `on` the constraint jumps."""
    equations = ["dt(u) = k*dxx(u) + v", "v = where(t > on, 2, 1) - u^2"]
    ends, parameters = ["u = 0"], {"k": 1.0, "on": 0.05}
    return make("u v", equations, ends, ends, {"u": "sin(pi*x)"}, 0.1, parameters=parameters)


@pytest.mark.filterwarnings("ignore::jaxpdae.AccuracyWarning")
def test_plasma_gives_what_it_does_on_a_cpu(monkeypatch, passes):
    problem, values = jaxpdae.load("plasma"), {"b0": [0.005, 0.02, 0.3]}
    runs = on_both(monkeypatch, lambda: jaxpdae.sweep(problem, values, grid=10, times=4))
    assert_alike(*runs)
    assert runs[1].ok.all() and {solver for solver, _ in passes} == {"cyclic without fallback"}


def test_the_solve_after_a_jump_runs_only_where_a_member_needs_it(monkeypatch):
    solves, restore = [], LineSpace.restore

    def counted(space, solver):
        def noted(*args):
            if solver.startswith("cyclic"):
                jax.debug.callback(lambda: solves.append(1))
            return restore(space, solver)(*args)

        return noted

    monkeypatch.setattr(LineSpace, "restore", counted)
    problem, values = switched(), {"on": [0.05, 0.05, 0.05, 0.08, 0.2]}
    assert_alike(*on_both(monkeypatch, lambda: jaxpdae.sweep(problem, values, grid=6, times=4)))
    jax.effects_barrier()
    assert 2 <= len(solves) <= 4  # A step that is rejected there needs it again.


@pytest.mark.slow
def test_a_gradient_across_a_jump_is_that_of_a_cpu(monkeypatch):
    def gradient():
        def total(values):
            runs = jaxpdae.sweep(switched(), values, reduce="max:v", grid=6, times=70)
            return runs["max_v"].sum() + runs.t_end.sum()

        def both(values):
            final = jaxpdae.sweep(switched(), values, grid=6, times=3)
            return (final.u[:, 1:] ** 2).sum() + total(values)

        return jax.jit(jax.grad(both))({"on": np.array([0.03, 0.07]), "k": np.array([1.0, 0.3])})

    on_cpu, on_gpu = on_both(monkeypatch, gradient)
    for name, wanted in on_cpu.items():
        assert np.abs(wanted).min() > 0.1
        np.testing.assert_allclose(on_gpu[name], wanted, rtol=1e-6)


def test_a_slow_member_does_not_hold_its_batch(together, passes):
    a = np.append(np.linspace(1, 2, 15), 50)
    runs = jaxpdae.sweep(blow_up(), {"a": a}, grid=6, times=2, reduce="max:u")
    assert runs.failures == {"step_too_small": 1}
    np.testing.assert_allclose(runs["max_u"][:15], a[:15])
    by_width = {width: count for (_, width), count in passes.items()}
    assert by_width.keys() == {16, 1} and by_width[16] <= 40 and by_width[1] > 200


def tilted():
    """With p = 0 the first pivot of each node, that of v and w, is singular."""
    equations = ["p*v + z = u", "w = v", "v + p*z = 2*u", "dt(u) = dxx(u) - w"]
    ends, start = ["u = 0"], {"u": "sin(pi*x)"}
    return make("v w z u", equations, ends, ends, start, parameters={"p": 2.0})


def test_doubtful_members_of_all_chunks_share_one_small_rerun(together, passes, monkeypatch):
    reruns, run = [], pooling.PoolingRunner._run

    def watched(self, program, wanted, each):
        if program.solver == "cyclic":
            reruns.append((wanted.tolist(), each))
        return run(self, program, wanted, each)

    monkeypatch.setattr(pooling.PoolingRunner, "_run", watched)
    p = np.linspace(2, 3, 70)
    p[[3, 40, 69]] = 0, np.nan, 0
    runs = jaxpdae.sweep(tilted(), {"p": p}, chunk=32, grid=4, times=[0.1])
    assert reruns == [([3, 40, 69], 4)] and runs.failures == {"initial_values": 1}
    rate = 64 * np.sin(np.pi / 8) ** 2 + (p - 2) / (p**2 - 1)
    np.testing.assert_allclose(runs["u"][:, 0, 2], np.exp(-0.1 * rate), rtol=1e-5)


@pytest.mark.slow
def test_a_traced_batch_takes_a_step_again_for_a_bad_pivot(together):
    p = np.array([2.0, 0.0])
    run = jax.jit(lambda p: jaxpdae.sweep(tilted(), {"p": p}, grid=4, times=[0.1])["u"][:, 0, 2])
    rate = 64 * np.sin(np.pi / 8) ** 2 + (p - 2) / (p**2 - 1)
    np.testing.assert_allclose(run(p), np.exp(-0.1 * rate), rtol=1e-5)


def turning():
    """With a > 1 the flow turns round briefly, between two of the frames that are checked."""
    equation = "dt(u) + (1 - a*exp(-((t - 0.508)/0.004)^2))*dx(u) = 0"
    more = {"parameters": {"a": 0.0, "end": 2.0}, "outputs": {"q": "sin(40*t)*integral(u)"}}
    return make("u", [equation], ["u = sin(9*t)"], initial={"u": "0"}, **more)


def pulsed_plate():
    return plate("dt(T) = k*lap(T) + 50*sin(200*t)")


@pytest.mark.filterwarnings("ignore::jaxpdae.AccuracyWarning")
@pytest.mark.parametrize(
    ("build", "values", "options"),
    [
        (
            turning,
            {"a": [0.5, 2.0, 0.0], "end": [2, 2, 0.1]},
            {"reduce": ["max:u", "min:q", "final:u"], "event": "t - end", "times": 1001},
        ),
        pytest.param(
            pulsed_plate,
            {"k": [0.5, 2.0]},
            {"reduce": ["min:T", "max:T", "integral:T"], "times": 101},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_reducer_does_without_the_frames(monkeypatch, build, values, options):
    held, compile_ = [], slices.Slices._program

    def watched(self, function, *args, width=None):
        held.extend(a.shape for a in jax.tree.leaves(args[2:]))
        return compile_(self, function, *args, width=width)

    monkeypatch.setattr(slices.Slices, "_program", watched)
    problem = build()
    runs = on_both(monkeypatch, lambda: jaxpdae.sweep(problem, values, grid=8, **options))
    assert_alike(*runs, rtol=1e-6)
    assert runs[1].failures == ({"inflow": 1} if build is turning else {})
    assert max(shape[1] for shape in held if len(shape) == 4) == (65 if build is turning else 13)


def test_a_folder_from_a_cpu_resumes_in_smaller_batches_that_fit(monkeypatch, passes, tmp_path):
    def middle(run):
        return run["u"][-1, 2]

    problem, values = heat(), {"k": np.linspace(0.5, 1, 13)}
    options = {"grid": 4, "times": 2, "reduce": middle, "out": tmp_path}
    monkeypatch.delenv("JAXPDAE_TOGETHER", raising=False)
    first = jaxpdae.sweep(problem, values, chunk=5, **options)
    monkeypatch.setenv("JAXPDAE_TOGETHER", "1")

    def resumed(**more):
        passes.clear()
        for k in (0, 2):
            (tmp_path / f"chunk-00000{k}.npz").unlink()
        assert_alike(first, jaxpdae.sweep(problem, values, **options, **more))
        assert_alike(first, jaxpdae.load_sweep(tmp_path))
        return max(width for _, width in passes)

    assert resumed(chunk=3) == 3
    needs, memory = {}, slices.Slices.memory

    def measured(self, shared, varied):
        return needs.setdefault(len(varied["k"]), memory(self, shared, varied))

    monkeypatch.setattr(slices.Slices, "memory", measured)
    assert resumed() == 8
    room = 0.6 * needs[8]
    monkeypatch.setattr(pooling, "free_memory", lambda *_: room / chunks.SHARE_OF_A_GPU)
    width = resumed()
    assert 1 < width < 8 and needs[width] <= room


def test_a_single_solve_stays_on_the_cpu_unless_it_is_placed(monkeypatch):
    gpu, chosen = SimpleNamespace(platform="gpu"), []
    monkeypatch.delenv("JAXPDAE_TOGETHER", raising=False)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    problem, solvers = heat(), []

    def stop(plan, *_):
        solvers.append((plan.program.solver, devices.chosen_device()))
        raise InterruptedError

    monkeypatch.setattr("jaxpdae._solve.run_with_plan", stop)
    for transform in (lambda f: f, jax.jit):
        with pytest.raises(InterruptedError):
            transform(lambda k: jaxpdae.solve(problem, {"k": k}, grid=8))(1.0)
    assert solvers == [("sweep", jax.devices("cpu")[0]), ("cyclic", None)]
    monkeypatch.setattr(jax, "default_device", chosen.append)
    devices.on_cpu_unless_placed({"k": SimpleNamespace(committed=True, devices=lambda: [gpu])})
    assert chosen == [gpu]


def test_members_that_finish_or_fail_do_not_pivot(together, monkeypatch):
    passes, pivot = [], solver._pivot

    def counted(matrix):
        jax.debug.callback(lambda: passes.append(1))
        return pivot(matrix)

    monkeypatch.setattr(solver, "_pivot", counted)
    problem = parse_problem(jaxpdae.load("plasma").text, "counted")
    batch = jax.jit(jax.vmap(lambda b0: jaxpdae.solve(problem, {"b0": b0}, grid=12, times=2)))
    runs = jax.block_until_ready(batch(np.array([0.005, 0.02, 0.3, np.nan])))
    jax.effects_barrier()
    assert list(runs.ok) == [True, True, True, False] and len(set(runs.stats["steps"].tolist())) > 2
    assert not passes


@pytest.mark.parametrize(("fitting", "chosen"), [(100, "sweep"), (3, "cyclic")])
def test_the_solver_suits_the_chunk_on_one_device(together, monkeypatch, fitting, chosen):
    def stop(plan, *_):
        raise InterruptedError(plan.program.solver)

    monkeypatch.setenv("JAXPDAE_SWEEP_FROM", "4")
    monkeypatch.setattr(chunks, "chunk_size", lambda plan, count, *_: min(count, fitting))
    monkeypatch.setattr("jaxpdae._sweeping.sweep._in_chunks", stop)
    with pytest.raises(InterruptedError, match=chosen):
        jaxpdae.sweep(heat(), {"k": np.ones(8)}, grid=8)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("plasma", {"linear_solver": "cyclic", "method": "radau"}),
        ("battery", {"order": 4}),
        ("plate", {}),
        ("plate", {"method": "rodas5p"}),
    ],
)
def test_no_product_is_left_at_reduced_precision(name, options):
    problem = plate() if name == "plate" else jaxpdae.load(name)
    key, value = next((k, v) for k, v in problem.parameters.items() if isinstance(v, float))
    with jax.enable_x64(False):
        final = jax.jit(
            lambda v: jaxpdae.solve(problem, {key: v}, grid=8, times=2, **options).u_end
        )
        text = jax.export.export(final, platforms=["cuda"])(value).mlir_module()
    assert not [
        line for line in re.findall(r"stablehlo.dot_general.*", text) if "HIGHEST" not in line
    ]


@pytest.mark.both_compilers
@pytest.mark.parametrize("build", [heat, plate])
def test_a_gpu_gets_no_hint_for_a_cpu_and_calls_no_library(together, build):
    problem = build()
    batch = jax.jit(lambda k: jaxpdae.sweep(problem, {"k": k}, grid=8, times=2).u)
    text = jax.export.export(batch, platforms=["cuda"])(np.ones(3)).mlir_module()
    assert not re.findall(r"xla_cpu|inlineable|custom_call|triangular_solve", text)


def test_the_device_command(monkeypatch, capsys):
    monkeypatch.setattr("jaxpdae._cli.opening.prepare", lambda *_: None)
    assert not app("device --members 2 --grid 12".split(), standalone_mode=False)
    assert re.search(
        r"agrees with the CPU.*JAXPDAE_SWEEP_FROM=[24]\n", capsys.readouterr().out, re.S
    )


def test_a_reducer_reads_no_output_before_the_start(together):
    problem = make(
        "u",
        ["dt(u) = where(t > on, 3, 1)"],
        initial={"u": 0},
        domain={"t": [1, 2]},
        parameters={"on": 1.5},
        outputs={"power": "where(t >= 1, 5, 0)"},
    )
    runs = jaxpdae.sweep(problem, {"on": [1.0, 1.5]}, reduce="min:power", grid=4, times=101)
    assert runs.ok.all() and runs["min_power"].tolist() == [5, 5]
