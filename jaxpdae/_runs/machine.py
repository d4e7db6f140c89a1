"""How much memory and how many cores this process may use."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders whose limits bind this process, as in a container or a Slurm job."""
    for line in _words(_MEMBERSHIP):
        _, controllers, name = (line.split(":", 2) + ["", ""])[:3]
        if not controllers or controller in controllers.split(","):
            own = Path(name.lstrip("/"))
            yield from (_GROUPS / controllers / folder for folder in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    return [int(word) for name in names for word in _words(folder / name) if word.isdigit()]


def free_memory(device: Any = None) -> int:
    stats = device.memory_stats() if device is not None else None
    if stats and "bytes_limit" in stats:
        return int(stats["bytes_limit"] - stats["bytes_in_use"])
    free = int(psutil.virtual_memory().available)
    for folder in _control_groups("memory"):
        if limits := _numbers(folder, "memory.max", "memory.limit_in_bytes"):
            words = _words(folder / "memory.stat")
            used = dict(zip(words[::2], words[1::2], strict=False))  # cached files give way
            free = min(free, limits[0] - int(used.get("anon", used.get("total_rss", 0))))
    return max(free, 0)


def cpu_count() -> int:
    process = psutil.Process()
    count = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else psutil.cpu_count()
    for folder in _control_groups("cpu"):
        quota = _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        count = min(count, math.ceil(quota[0] / quota[1])) if len(quota) == 2 else count
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return max(1, min(count, int(granted)) if granted.isdigit() else count or 1)
