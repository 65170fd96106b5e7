"""How many cores, and how much memory, this process may really use."""

import contextlib
import math
import os
from pathlib import Path


def usable_cores(cgroups: Path = Path("/sys/fs/cgroup")) -> float:
    """The processors that it may run on, or the container's CPU quota if that is less."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    version_2 = _quota(cgroups / "cpu.max")
    version_1 = _quota(cgroups / "cpu/cpu.cfs_quota_us", cgroups / "cpu/cpu.cfs_period_us")
    return min(visible or 1, version_2, version_1)


def default_workers() -> int:
    return math.ceil(usable_cores())


def usable_memory(cgroups: Path = Path("/sys/fs/cgroup")) -> float:
    """The container's limit in bytes, or infinity."""
    for name in "memory.max", "memory/memory.limit_in_bytes":
        with contextlib.suppress(OSError, ValueError):  # No such cgroup, or "max".
            return int((cgroups / name).read_text())
    return math.inf


def _quota(*files: Path) -> float:
    try:
        quota, period = map(int, " ".join(file.read_text() for file in files).split())
    except (OSError, ValueError):  # No such cgroup, or "max".
        return math.inf
    return quota / period if quota > 0 else math.inf
