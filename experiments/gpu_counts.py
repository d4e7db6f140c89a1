"""Compile sweeps for an A100 with XLA's GPU compiler, and count what a time step would do.

    python experiments/gpu_counts.py [CASE[:MEMBERS] ...]

It needs the cuda extra and no GPU, and each case takes a minute or two. These are counts, never
times. `gpu_program.py` says how they are made. KEEP_PROGRAMS_IN=FOLDER keeps the programs' texts.
"""

import os
import sys
from collections import Counter
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np
from gpu_program import Compiled, Loop
from jax.experimental import topologies

import jaxpdae

MOST = {"launches": 400, "waits": 3, "MB": 10}
"""For a step of a sweep. A backward step may take three times a forward one."""

_A100 = """
platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB"
runtime_version { major: 12 minor: 9 } dnn_version_info { major: 9 minor: 8 }
gpu_device_info {
  cuda_compute_capability { major: 8 } driver_version: "12.9.0" runtime_version: "12.9.0"
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  device_memory_size: 85100068864 memory_bandwidth: 2039040000000 l2_cache_size: 41943040
  shared_memory_per_core: 167936 shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}"""


def _switched() -> jaxpdae.Problem:
    """Its potential jumps with the voltage, so the state must be made consistent there."""
    return jaxpdae.Problem.from_equations(
        fields=["c", "phi"],
        equations=["dt(c) = dx(k*dx(c) + c*dx(phi))", "dxx(phi) = 1 - c"],
        parameters={"k": 1.0},
        domain={"x": [0, 1], "t": [0, 1]},
        boundary={"left": ["c = 1", "phi = 0"], "right": ["c = 1", "phi = where(t > 0.5, 1, 0)"]},
        initial={"c": "1"},
    )


def _sweep(model: Any, gradient: bool = False, **options: Any) -> Callable[[Any], Any]:
    problem = jaxpdae.load(model) if isinstance(model, str) else model()
    name = next(key for key, value in problem.parameters.items() if isinstance(value, float))
    field = problem.fields[0]

    def peaks(values: Any) -> Any:
        runs = jaxpdae.sweep(problem, {name: values}, reduce=f"max:{field}", **options)
        return runs[f"max_{field}"], runs.doubtful

    return jax.grad(lambda values: peaks(values)[0].sum()) if gradient else peaks


CASES: dict[str, tuple[dict[str, Any], int]] = {
    "plasma": ({"model": "plasma"}, 2048),
    "one-field": ({"model": "convection-diffusion"}, 1024),
    "jump": ({"model": _switched}, 1024),
    "gradient": ({"model": "plasma", "gradient": True}, 256),
    "cavity": ({"model": "cavity", "grid": 64}, 16),
    "many-frames": ({"model": "convection-diffusion", "times": 2001}, 1024),
    "along-nodes": ({"model": "plasma", "linear_solver": "sweep"}, 8192),
}
"""The arguments of `_sweep`, and the number of members."""

_ALL = ["plasma:256", "plasma", "plasma:8192", *list(CASES)[1:]]


def _heaviest(loops: list[Loop]) -> Loop:
    return max(loops, key=lambda loop: loop.counts["bytes"])


def _say(what: str, counts: Counter, members: int, most: dict[str, float] | None = None) -> None:
    found = {key: counts[key] for key in ("launches", "waits")}
    found["MB"] = counts["bytes"] / members / 1e6
    missed = [
        f"{key} above {limit:.4g}" for key, limit in (most or {}).items() if found[key] > limit
    ]
    print(
        f"  {what}: {found['launches']} launches, {found['waits']} waits for the host, "
        f"{found['MB']:.2f} MB a member, {counts['libraries']} library calls; "
        f"{counts['bytes along members'] / counts['bytes']:.0%} of the traffic along the members"
        + "".join(f"; MISSED: {text}" for text in missed),
        flush=True,
    )


def count(case: str, members: int) -> None:
    device = topologies.get_topology_desc("a100", "cuda", target_config=_A100, topology="1x1x1")
    mesh = jax.sharding.Mesh(np.array(device.devices[:1]), ("members",))
    there = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    values = jax.ShapeDtypeStruct((members,), np.float64, sharding=there)
    program = jax.jit(_sweep(**CASES[case][0])).lower(values).compile()
    if folder := os.environ.get("KEEP_PROGRAMS_IN"):
        Path(folder, f"{case}-{members}.hlo").write_text(program.as_text())
    loops = Compiled(program.as_text(), members).walk().inner
    memory = program.memory_analysis().temp_size_in_bytes / members / 1e6
    print(f"{case}, {members} members: {memory:.2f} MB of memory a member")
    step = _heaviest(loops)
    _say("a step", step.counts, members, None if case == "along-nodes" else MOST)
    # Of a step's inner loops, the one that saves its frames comes last.
    _say("a saved frame", step.inner[-1].counts, members)
    if case == "gradient":
        later = [inner for loop in loops[loops.index(step) + 1 :] for inner in loop.inner]
        most = {
            "launches": 3 * step.counts["launches"],
            "MB": 3e-6 * step.counts["bytes"] / members,
        }
        _say("a backward step", _heaviest(later).counts, members, most)


def main(cases: list[str] = _ALL) -> None:
    """The CPU plans the runs, as if it were the GPU."""
    if not any(find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)):
        print('gpu-counts: needs the GPU compiler. Run pip install ".[cuda]".')
        return
    # The plugin's check of CUDA's versions asks for a device. JAX must not have started yet.
    os.environ.update(JAXPDAE_TOGETHER="1", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    for case, _, members in (text.partition(":") for text in cases):
        count(case, int(members or CASES[case][1]))


if __name__ == "__main__":
    main(sys.argv[1:] or _ALL)
