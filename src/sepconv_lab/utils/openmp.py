"""torch's own pool of OpenMP threads, and how it makes way for other work on the machine."""

import ctypes
import functools
import os
import threading
import time
from pathlib import Path
from typing import Any

SCHEDULER_STATISTICS = Path("/proc/self/schedstat")  # Linux's, for the main thread.
_LOOK_SECONDS, _MAKE_WAY_SECONDS = 0.2, 3.0
_MOST_WAITING = 0.15  # The share of its time for which the main thread is ready, and has no core.


@functools.cache
def parallel_entry() -> Any:
    """`GOMP_parallel(function, argument, threads, flags)`, or None if torch has no such pool."""
    import torch

    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes, parallel.restype = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return parallel


@functools.cache
def make_way_when_crowded() -> None:
    """Idle threads spin for milliseconds. Alone that is quickest, but beside other work it holds that work's cores.

    Using fewer threads would change the rounding, and so the weights. This changes only how they wait.
    """
    if SCHEDULER_STATISTICS.exists() and parallel_entry():
        threading.Thread(target=_watch, name="make way", daemon=True).start()


def _watch() -> None:
    while True:
        waited_before = _seconds_waited()
        time.sleep(_LOOK_SECONDS)
        if _seconds_waited() - waited_before > _MOST_WAITING * _LOOK_SECONDS:
            owner = threading.Thread(target=_keep_idle_threads, daemon=True)
            owner.start()
            owner.join()


def _seconds_waited() -> float:
    return int(SCHEDULER_STATISTICS.read_text().split()[1]) / 1e9


def _keep_idle_threads() -> None:
    """GNU's runtime hardly spins while it has more threads than there are cores. These end with their owner."""
    do_nothing = ctypes.CDLL(None).free, None
    parallel_entry()(*do_nothing, len(os.sched_getaffinity(0)) + 1, 0)
    time.sleep(_MAKE_WAY_SECONDS)
