"""Slurm's variables, a job's limits, and the coordinator's address. Nothing here opens a socket."""

import pytest

from jaxpdae import ProblemError
from jaxpdae._cli import cluster
from jaxpdae._runs import machine

STEP = {
    "SLURM_JOB_ID": "4097",
    "SLURM_STEP_ID": "2",
    "SLURM_STEP_NODELIST": "gpu[07-08,12]-ib,spare",
    "SLURM_NTASKS": "5",
    "SLURM_PROCID": "3",
    "SLURM_NODEID": "1",
    "SLURM_LOCALID": "1",
    "SLURM_STEP_TASKS_PER_NODE": "2(x2),1",
}
FOUR = {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GPUS_ON_NODE": "4"}


@pytest.mark.parametrize(
    ("more", "gpus"),
    [
        (FOUR, [1, 3]),
        (FOUR | {"SLURM_NODEID": "2", "SLURM_LOCALID": "0"}, None),  # alone on its node
        (FOUR | {"CUDA_VISIBLE_DEVICES": "1"}, None),  # it sees its own
        ({"CUDA_VISIBLE_DEVICES": "0,1", "SLURM_GPUS_PER_TASK": "2"}, None),
        ({}, [1]),
    ],
)
def test_a_task_gets_its_share_of_the_gpus(monkeypatch, more, gpus):
    calls = []
    monkeypatch.setattr(cluster.os, "environ", STEP | more)
    monkeypatch.setattr(cluster.socket, "gethostbyname", lambda _: "192.0.2.7")
    monkeypatch.setattr("jax.distributed.initialize", lambda *args, **_: calls.append(args))
    assert not cluster.join_hosts(True, None, None, None)
    assert calls == [("gpu07-ib:61443", 5, 3, gpus)]


@pytest.mark.parametrize(
    ("tasks", "more", "share"),
    [
        (3, {"CUDA_VISIBLE_DEVICES": "0", "SLURM_GPUS_ON_NODE": "1"}, "0.2500"),
        (6, FOUR, "0.3750"),  # Tasks 1 and 5 have the second GPU.
        (5, FOUR, None),
        (8, FOUR | {"CUDA_VISIBLE_DEVICES": "1"}, "0.3750"),
        (2, {"CUDA_VISIBLE_DEVICES": "0", "SLURM_GPUS_PER_TASK": "1"}, None),
        (8, FOUR | {"XLA_CLIENT_MEM_FRACTION": "0.1"}, "0.1"),
    ],
)
def test_tasks_that_share_a_gpu_share_its_memory(monkeypatch, tasks, more, share):
    variables = STEP | more | {"SLURM_STEP_TASKS_PER_NODE": f"{tasks}(x2)"}
    monkeypatch.setattr(cluster.os, "environ", variables)
    monkeypatch.setattr(cluster.socket, "gethostbyname", lambda _: "192.0.2.7")
    monkeypatch.setattr("jax.distributed.initialize", lambda *args, **_: None)
    cluster.join_hosts(True, None, None, None)
    assert variables.get("XLA_CLIENT_MEM_FRACTION") == share


def test_a_batch_script_without_srun():
    script = {"SLURM_JOB_ID": "7", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"} | FOUR
    assert cluster.slurm_place(script) is None
    with pytest.raises(ProblemError, match="Put srun before"):
        cluster.slurm_place(script | {"SLURM_NTASKS": "4"})
    with pytest.raises(ProblemError, match="not a Slurm job"):
        cluster.slurm_place({})


@pytest.mark.parametrize(
    ("host", "resolved", "bound"),
    [
        ("node1", "127.0.1.1", "[::]"),
        ("node1", "192.0.2.7", "node1"),
        ("localhost", "127.0.0.1", "localhost"),
        ("127.0.0.1", "127.0.0.1", "127.0.0.1"),
    ],
)
def test_the_coordinator_listens_where_the_others_call(monkeypatch, host, resolved, bound):
    monkeypatch.setattr(cluster.socket, "gethostbyname", lambda _: resolved)
    assert cluster.listening_address(f"{host}:7000") == f"{bound}:7000"


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": "5000",
                "job/memory.stat": "anon 1000\nfile 3000",
                "job/step/memory.max": "max",
                "job/cpu.max": "50000 100000",
            },
        ),
        (
            "4:memory:/job\n3:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": "5000",
                "memory/job/memory.stat": "total_rss 1000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_the_limits_of_a_job_count(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    assert (machine.free_memory(), machine.cpu_count()) == (4000, 1)
