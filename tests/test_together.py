"""What a GPU would run: the members of a batch together. JAXPDAE_TOGETHER=1 runs it on a CPU."""

import re

import jax
import numpy as np
import pytest
from boxes import plate
from problems import heat

import jaxpdae
from jaxpdae._cli.commands import app
from jaxpdae._files.problems import parse_problem
from jaxpdae._linalg import solver
from jaxpdae._sweeping import chunks


@pytest.fixture
def together(monkeypatch):
    monkeypatch.setenv("JAXPDAE_TOGETHER", "1")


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


def test_the_device_command(monkeypatch, capsys):
    monkeypatch.setattr("jaxpdae._cli.opening.prepare", lambda *_: None)
    assert not app("device --members 2 --grid 12".split(), standalone_mode=False)
    assert re.search(
        r"agrees with the CPU.*JAXPDAE_SWEEP_FROM=[24]\n", capsys.readouterr().out, re.S
    )
