"""Starting quickly."""

import atexit
import gc
import importlib
import os
import sys
import time

from sepconv_lab.utils.machine import own_cores
from sepconv_lab.utils.openmp import make_way_when_crowded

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
    """For a job that may run beside others. The user's own variables stand."""
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("KMP_BLOCKTIME", "1")  # LLVM's and Intel's idle threads spin for so many milliseconds.
    import_torch_quickly()
    import torch

    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(min(torch.get_num_threads(), own_cores()))  # torch ignores a container's quota.
    if "OMP_WAIT_POLICY" not in os.environ and torch.get_num_threads() > 1:
        make_way_when_crowded()
