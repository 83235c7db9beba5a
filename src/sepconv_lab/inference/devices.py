"""Choosing a device and a precision, and setting the process up for speed."""

import contextlib
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import torch

from sepconv_lab.ops.precision import full_precision, tf32
from sepconv_lab.utils.errors import InputError, first_line

Precision = Literal["float32", "tf32", "bfloat16", "float16"]
PRECISIONS = ("auto", "float32", "tf32", "bfloat16", "float16")


def find_device(name: str = "auto") -> torch.device:
    """The device that a name means, without touching it: a first allocation claims memory on a GPU for good."""
    if name in ("auto", "gpu"):
        present = [kind for kind in ("cuda", "mps", "xpu") if getattr(torch, kind).is_available()]
        name = present[0] if present else "cpu" if name == "auto" else "cuda"
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise InputError(f"unknown device {name!r}: try cpu, cuda, cuda:1, mps or xpu") from error
    if device.type in ("cuda", "mps", "xpu"):
        module = getattr(torch, device.type)
        if (device.index or 0) >= (count := module.device_count() if module.is_available() else 0):
            found = f"{count} {device.type} device{'s' * (count != 1)}"
            raise InputError(f"device {name!r} is unavailable: torch sees {found}; `sepconv-lab doctor` says more")
    return device


def choose_device(name: str = "auto") -> torch.device:
    """`find_device`, and then proof that it works."""
    try:
        return torch.zeros(1, device=find_device(name)).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"device {name!r} is unavailable: {first_line(error)[:120]}") from error


def processor_name() -> str:
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return platform.processor() or platform.machine()


def has_bfloat16(device: torch.device) -> bool:
    """In hardware: emulated, it is several times slower than float32."""
    if device.type == "cuda":  # torch's own answer is for the current GPU, which may be another.
        return bool(torch.version.hip) or torch.cuda.get_device_capability(device) >= (8, 0)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


def choose_precision(name: str, device: torch.device) -> Precision:
    if name not in PRECISIONS:
        raise InputError(f"unknown precision {name!r}: choose from {', '.join(PRECISIONS)}")
    if name == "auto":
        return "bfloat16" if has_bfloat16(device) else "float32"
    if name == "bfloat16" and device.type == "cuda" and torch.cuda.is_available() and not has_bfloat16(device):
        raise InputError(
            f"{torch.cuda.get_device_name(device)} has no bfloat16: use precision auto, which is float32 there"
        )
    if name == "float16" and device.type == "cpu":
        raise InputError("precision float16 needs a GPU; on a CPU use bfloat16 or float32")
    return "float32" if name == "tf32" and device.type != "cuda" else name  # type: ignore[return-value]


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
    current = torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()
    casts = torch.autocast(device.type, half) if half else full_precision(device)
    with torch.no_grad(), current, products, casts:
        yield
