"""How much of this machine is ours: its cores, and its shared memory."""

import contextlib
import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

CONTROL_GROUPS = Path("/sys/fs/cgroup")
OWN_CONTROL_GROUP = Path("/proc/self/cgroup")
SHARED_MEMORY = Path("/dev/shm")


def own_cores(world_size: int = 1, on_this_node: int = 1) -> int:
    """This process's share of the cores. Slurm gives each task its own, where other launchers' processes share."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    from_slurm = os.environ.get("SLURM_CPUS_PER_TASK")
    if from_slurm and os.environ.get("SLURM_NTASKS") == str(world_size):
        return min(cores, int(from_slurm))
    cores = min([cores, *_quotas()])
    return max(1, cores // on_this_node)


def _quotas() -> Iterator[int]:
    """In cores: that of a container, and of each control group that this process is in."""
    groups = {Path()}
    with contextlib.suppress(OSError):
        own = Path(OWN_CONTROL_GROUP.read_text().rpartition("::/")[2].strip())
        groups |= {own, *own.parents}
    candidates = [[CONTROL_GROUPS / group / "cpu.max"] for group in groups]
    candidates.append([CONTROL_GROUPS / "cpu/cpu.cfs_quota_us", CONTROL_GROUPS / "cpu/cpu.cfs_period_us"])  # Version 1.
    for files in candidates:
        with contextlib.suppress(OSError, ValueError):  # No limit is "max", or -1.
            quota, period = (int(word) for file in files for word in file.read_text().split())
            if quota > 0:
                yield math.ceil(quota / period)


def free_shared_memory() -> float:
    """In bytes. Only Linux keeps it in a file system of a fixed size, which is 64 MB under Docker."""
    if not SHARED_MEMORY.is_dir():
        return math.inf
    return shutil.disk_usage(SHARED_MEMORY).free
