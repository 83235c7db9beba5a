"""OpenCV, imported late, and held to as many threads as torch has been given."""

import sys
from types import ModuleType

import torch


def opencv() -> ModuleType:
    import cv2

    # Parallel jobs and data workers limit torch's threads, and would otherwise each start a full set of these.
    if cv2.getNumThreads() != torch.get_num_threads():
        cv2.setNumThreads(torch.get_num_threads())
    return cv2


def end_opencv_threads() -> None:
    """Before a fork, whose child would wait for them in vain. `opencv` starts them again."""
    if cv2 := sys.modules.get("cv2"):
        cv2.setNumThreads(1)
