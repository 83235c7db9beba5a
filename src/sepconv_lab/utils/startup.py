"""Starting quickly."""

import atexit
import gc
import importlib
import sys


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
