"""Joining the other processes of a sweep, as named by hand or by Slurm's variables."""

import ipaddress
import os
import re
import socket
import sys
from collections.abc import Mapping
from typing import NamedTuple

from .._errors import ProblemError

_MEMORY_SHARES = ("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION")
"""The variable that says how much of a GPU's memory JAX takes at once, and its former name."""

_USUAL_SHARE = 0.75
"""What JAX takes by default, so that a second process on that GPU would find too little."""


class Place(NamedTuple):
    """One process's place among several."""

    coordinator: str
    processes: int
    process: int
    gpus: list[int] | None = None  # among those that it sees; None for all
    sharers: int = 1  # the processes that use each of those


def _first_node(nodes: str) -> str:
    """Return the first name of a list such as "gpu[07-09,12]-ib,login"."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).split(",")[0]


def _tasks_here(env: Mapping[str, str]) -> int:
    """Slurm writes the tasks of each node as in "2(x3),1"."""
    text = env.get("SLURM_STEP_TASKS_PER_NODE") or env.get("SLURM_TASKS_PER_NODE", "")
    counts = [
        int(n)
        for n, times in re.findall(r"(\d+)(?:\(x(\d+)\))?", text)
        for _ in range(int(times or 1))
    ]
    node = int(env.get("SLURM_NODEID", 0))
    return counts[node] if node < len(counts) else int(env.get("SLURM_LOCALID", 0)) + 1


def _own_gpus(env: Mapping[str, str]) -> tuple[list[int] | None, int]:
    """Share out the GPUs that the tasks of one node all see. Also say how many tasks use each."""
    tasks, rank = _tasks_here(env), int(env.get("SLURM_LOCALID", 0))
    listed = env.get("CUDA_VISIBLE_DEVICES", env.get("ROCR_VISIBLE_DEVICES"))
    on_node = int(env.get("SLURM_GPUS_ON_NODE", 0))
    seen = on_node if listed is None else len([name for name in listed.split(",") if name])
    granted = "SLURM_GPUS_PER_TASK" in env or "gpu" in env.get("SLURM_TRES_PER_TASK", "")
    if tasks == 1 or granted or listed == "":
        return None, 1
    if seen < on_node or seen == 1:  # Slurm has bound it to those that it sees.
        return None, -(-tasks * seen // max(on_node, seen))
    if not seen:
        return [rank], 1
    own = list(range(rank, seen, tasks)) or [rank % seen]
    return own, len(range(own[0], tasks, seen))


def slurm_place(env: Mapping[str, str]) -> Place | None:
    """Return None for a process that works alone."""
    if "SLURM_JOB_ID" not in env:
        raise ProblemError("--slurm: this is not a Slurm job. Start it with srun.")
    try:
        tasks = int(env.get("SLURM_STEP_NUM_TASKS") or env.get("SLURM_NTASKS") or 1)
        if tasks == 1:
            return None
        if "SLURM_STEP_NODELIST" not in env:
            raise ProblemError(
                f"--slurm: the job has {tasks} tasks, but only this one was started. "
                "Put srun before the command in the batch script."
            )
        number = int(env["SLURM_JOB_ID"]) + int(env.get("SLURM_STEP_ID", 0))
        port = env.get("JAX_COORDINATOR_PORT") or 61_440 + number % 4096
        host = _first_node(env["SLURM_STEP_NODELIST"])
        return Place(f"{host}:{port}", tasks, int(env["SLURM_PROCID"]), *_own_gpus(env))
    except (KeyError, ValueError) as error:
        if isinstance(error, ProblemError):
            raise
        raise ProblemError(
            f"--slurm: cannot read Slurm's variables ({error}). Start it with srun."
        ) from None


def listening_address(coordinator: str) -> str:
    """Many systems give their own name the address 127.0.1.1, where no other host can reach it."""
    host, _, port = coordinator.rpartition(":")
    try:
        ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        try:
            aliased = ipaddress.ip_address(socket.gethostbyname(host)).is_loopback
        except OSError:
            aliased = True
        if aliased and host != "localhost":
            return f"[::]:{port}"
    return coordinator


def join_hosts(
    slurm: bool, coordinator: str | None, processes: int | None, process: int | None
) -> bool:
    """Join the other processes, if any. Return whether this is the one that reports."""
    place = None
    if (coordinator, processes, process) != (None, None, None):
        if (
            coordinator is None
            or processes is None
            or process is None
            or not 0 <= process < processes
        ):
            raise ProblemError("give --coordinator, --processes and a --process below that number.")
        if not re.fullmatch(r".+:\d+", coordinator):
            raise ProblemError(f"--coordinator {coordinator}: write HOST:PORT.")
        place = Place(coordinator, processes, process)
    elif slurm and (place := slurm_place(os.environ)) is None:
        print("The job has one task, which uses all the devices that it sees.", file=sys.stderr)
    if place is None:
        return True
    if place.sharers > 1 and not any(name in os.environ for name in _MEMORY_SHARES):
        os.environ[_MEMORY_SHARES[0]] = f"{_USUAL_SHARE / place.sharers:.4f}"
    import jax

    # That service would take SIGTERM for itself, and the sweep would run on until it is killed.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        *place[:4],
        cluster_detection_method="deactivate",
        coordinator_bind_address=listening_address(place.coordinator),
    )
    return place.process == 0
