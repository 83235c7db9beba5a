"""Measures time, memory and floating-point operations."""

import contextlib
import sys
import time
from collections.abc import Callable
from pathlib import Path

import torch

from sepconv_lab.utils.memory import release_freed_memory


def seconds(function: Callable[[], object], device: torch.device, at_least: float = 0.0) -> float:
    """Per call, over enough calls to fill `at_least` seconds."""
    synchronize = getattr(torch, device.type).synchronize
    synchronize()
    started, calls = time.perf_counter(), 0
    while not calls or time.perf_counter() - started < at_least:
        function()
        synchronize()
        calls += 1
    return (time.perf_counter() - started) / calls


def process_peak_bytes() -> int:
    """The most that this process has had in memory. It is 0 where the system does not say."""
    with contextlib.suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    if sys.platform == "win32":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def peak_bytes(function: Callable[[], object], device: torch.device) -> int:
    """The most memory that a call adds. Only Linux and CUDA can forget an earlier peak, which otherwise hides it."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        function()
        return torch.cuda.max_memory_allocated(device) - before
    release_freed_memory()
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    before = process_peak_bytes()
    function()
    return process_peak_bytes() - before


def flops(function: Callable[[], object]) -> int:
    """Of convolutions, matrix products and the separable operator, with a multiply-add as two."""
    from torch.utils.flop_counter import FlopCounterMode

    with FlopCounterMode(display=False) as counter:
        function()
    return counter.get_total_flops()
