"""Ending a process at once: when its process group can no longer be left in good order, or its parent is gone."""

import atexit
import logging
import os
import shutil
import sys
import threading
import time
from pathlib import Path

_LAUNCHER_GRACE_SECONDS = 5


def has_open_process_group() -> bool:
    """`processes.joined` leaves its process group behind only after a failure."""
    distributed = sys.modules.get("torch.distributed")
    return distributed is not None and distributed.is_available() and distributed.is_initialized()


def exit_now_if_distributed(status: int) -> None:
    """Once the error is written. Python's own exit would run NCCL's destructors, which wait for the others.

    Whoever started the processes (we, torchrun or Slurm) sees this process fail, and ends the rest.
    """
    if not has_open_process_group():
        return
    if "SUBMITIT_EXECUTOR" in os.environ:  # It has yet to store this job's result, and so may the others.
        atexit.register(_exit, status, _LAUNCHER_GRACE_SECONDS)
    else:
        _exit(status)


def end_with_parent(folder: Path) -> None:
    """The parent holds our standard input open, however it ends. It then cannot delete its temporary folder."""

    def wait() -> None:
        os.read(0, 1)
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def _exit(status: int, after_seconds: float = 0) -> None:
    logging.shutdown()
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(after_seconds)
    os._exit(status)
