"""Jobs that run side by side on one machine each take a GPU of their own."""

import itertools
import os
import platform
from pathlib import Path

from filelock import FileLock, Timeout


def visible_gpus() -> list[str]:
    """As CUDA_VISIBLE_DEVICES would name them. None is touched."""
    if "CUDA_VISIBLE_DEVICES" in os.environ:
        return [name for name in os.environ["CUDA_VISIBLE_DEVICES"].split(",") if name.strip() not in ("", "-1")]
    import torch

    return [str(number) for number in range(torch.cuda.device_count())]


def jobs_at_once(devices: object) -> int:
    """One for each GPU, or for each so many as a job takes. With no GPU, two."""
    gpus = len(visible_gpus())
    if not gpus:
        return 2
    return max(gpus // devices, 1) if type(devices) is int and devices > 0 else 1


_held: list[FileLock] = []  # For as long as this worker lives, since CUDA reads the variable only once.


def take_own_gpus(run_root: Path, count: int) -> None:
    """In a launcher's worker. If there are more workers than GPUs, they share them evenly."""
    gpus = visible_gpus()
    if _held or len(gpus) <= count:
        return
    (run_root / ".locks").mkdir(parents=True, exist_ok=True)
    for place in itertools.count():
        lock = FileLock(run_root / ".locks" / f"worker-{platform.node()}-{place}")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            continue
        _held.append(lock)
        first = place % (len(gpus) // count) * count
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(gpus[first : first + count])
        return
