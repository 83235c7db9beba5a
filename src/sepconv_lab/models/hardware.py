"""Choosing a device and a precision, and setting the process up for speed."""

import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Iterator
from typing import Literal

import torch

from sepconv_lab.errors import InputError, first_line

Precision = Literal["float32", "tf32", "bfloat16", "float16"]
PRECISIONS = ("auto", "float32", "tf32", "bfloat16", "float16")


def choose_device(name: str = "auto") -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        return torch.zeros(1, device="cuda" if name == "gpu" else name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"device {name!r} is unavailable: {first_line(error)[:120]}") from error


def has_bfloat16(device: torch.device) -> bool:
    """In hardware: emulated, it is several times slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


def choose_precision(name: str, device: torch.device) -> Precision:
    if name not in PRECISIONS:
        raise InputError(f"unknown precision {name!r}: choose from {', '.join(PRECISIONS)}")
    if name == "auto":
        return "bfloat16" if has_bfloat16(device) else "float32"
    if name == "float16" and device.type == "cpu":
        raise InputError("precision float16 needs a GPU; on a CPU use bfloat16 or float32")
    return "float32" if name == "tf32" and device.type != "cuda" else name  # type: ignore[return-value]


@contextlib.contextmanager
def tf32(allowed: bool) -> Iterator[None]:
    """cuDNN uses TF32 unless told not to, so "float32" has to say so."""
    before = torch.backends.cuda.matmul.fp32_precision, torch.backends.cudnn.allow_tf32
    torch.backends.cuda.matmul.fp32_precision, torch.backends.cudnn.allow_tf32 = "tf32" if allowed else "ieee", allowed
    try:
        yield
    finally:
        torch.backends.cuda.matmul.fp32_precision, torch.backends.cudnn.allow_tf32 = before


@contextlib.contextmanager
def flush_denormals() -> Iterator[None]:
    """A dead unit's optimiser state decays into denormal numbers, on which a CPU is many times slower."""
    torch.zeros(1 << 17).add_(1)  # Starts torch's threads, which would otherwise inherit the setting and keep it.
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


@contextlib.contextmanager
def inference(device: torch.device, precision: Precision) -> Iterator[None]:
    """Only the network runs in half precision: the frames and the operator's sums stay float32."""
    half = {"bfloat16": torch.bfloat16, "float16": torch.float16}.get(precision)
    # TF32's switches are shared by all threads, and mean nothing to a CPU, where several may be predicting.
    products = tf32(precision != "float32") if device.type != "cpu" else contextlib.nullcontext()
    with torch.no_grad(), products, torch.autocast(device.type, half, enabled=half is not None):
        yield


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
