"""How glibc treats the memory of freed tensors."""

import ctypes
import functools
import os
import sys


@functools.cache
def reuse_freed_memory() -> None:
    """Keep glibc from handing each freed tensor back to the system, only to fault it in again.

    This holds for the whole process, so our commands call it and `sepconv_lab.load` does not.
    """
    if sys.platform == "linux" and "MALLOC_MMAP_THRESHOLD_" not in os.environ:
        mallopt = getattr(ctypes.CDLL(None), "mallopt", lambda *_: None)
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8
        mallopt(trim_threshold, 1 << 30)
        mallopt(mmap_threshold, 1 << 28)
        mallopt(arena_max, 1)  # Other threads' own heaps would be handed back regardless.


def release_freed_memory() -> None:
    """Between two stages of a large frame: the second's big tensors cannot use the holes that the first has left."""
    if sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", lambda _: None)(0)
