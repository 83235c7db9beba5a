"""Starting quickly."""

import atexit
import gc
import importlib
import os
import sys
import time

from sepconv_lab.utils.machine import own_cores

_SPINS = 1000  # Fewer slow a training that is alone, and more slow two that share the cores.
IMPORTED_AT = time.time()  # The package imports this file first.


def import_torch_quickly() -> None:
    """The collector would search torch's many lasting objects again and again."""
    if "torch" not in sys.modules:
        gc.disable()
        try:
            importlib.import_module("torch")
        finally:
            gc.freeze()
            gc.enable()
            atexit.register(gc.unfreeze)  # Or native libraries would report what it holds as leaked.


def share_the_cores() -> None:
    """Before torch is imported, for a job that may run beside others. The user's own variables stand.

    OpenMP's idle threads spin for milliseconds, on cores for which another process's threads are waiting.
    """
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", str(_SPINS))
        os.environ.setdefault("KMP_BLOCKTIME", "1")  # In milliseconds, for LLVM's and Intel's.
    import_torch_quickly()
    if "OMP_NUM_THREADS" not in os.environ:
        import torch

        torch.set_num_threads(min(torch.get_num_threads(), own_cores()))  # torch ignores a container's quota.
