"""Jobs that run side by side on one machine each take a GPU of their own."""

import itertools
import multiprocessing
import os
import platform
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout


def _variable() -> str:
    """Returns the variable that chooses the GPUs. On ROCm, its own wins over CUDA's."""
    return "HIP_VISIBLE_DEVICES" if "HIP_VISIBLE_DEVICES" in os.environ else "CUDA_VISIBLE_DEVICES"


def visible_gpus() -> list[str]:
    """Returns them as that variable would name them. None is touched."""
    if _variable() in os.environ:
        return [name for name in os.environ[_variable()].split(",") if name.strip() not in ("", "-1")]
    import torch

    return [str(number) for number in range(torch.cuda.device_count())]


def jobs_at_once(devices: object) -> int:
    """One for each GPU, or for each so many as a job takes. With no GPU, two."""
    gpus = len(visible_gpus())
    if not gpus:
        return 2
    return max(gpus // devices, 1) if type(devices) is int and devices > 0 else 1


_held: list[FileLock] = []  # For as long as this worker lives, since CUDA reads the variable only once.


def take_own_gpus(composed: Any, hydra: Any) -> None:
    """Hides the other GPUs from a worker of the joblib launcher. If there are more workers, they share them evenly."""
    count = composed.trainer.devices
    is_worker = "Joblib" in hydra.launcher._target_ and multiprocessing.parent_process()
    if not is_worker or type(count) is not int or count < 1:
        return
    run_root = Path(str(composed.run_root)).expanduser()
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
        os.environ[_variable()] = ",".join(gpus[first : first + count])
        return
