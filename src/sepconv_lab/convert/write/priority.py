"""Keeps an encoder from starving the machine's other work."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def without_real_time() -> Iterator[None]:
    """As root, SVT-AV1 gives real-time priority to the thread that opens it, and to those that it starts."""
    if sys.platform != "linux" or (policy := os.sched_getscheduler(0)) == os.SCHED_FIFO:
        yield
        return
    priority = os.sched_getparam(0)
    try:
        yield
    finally:
        for thread in (int(each.name) for each in Path("/proc/self/task").iterdir()):
            with contextlib.suppress(ProcessLookupError):
                if os.sched_getscheduler(thread) == os.SCHED_FIFO:
                    os.sched_setscheduler(thread, policy, priority)
