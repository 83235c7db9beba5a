"""Runs a Triton kernel only once it has matched stock PyTorch on that device, and falls back if it fails."""

import contextlib
import functools
import importlib.util
import logging
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextvars import ContextVar
from typing import TypeVar

import torch
from torch import Tensor

from sepconv_lab.utils.errors import InputError, describe, is_out_of_memory

T = TypeVar("T")

FULL_PRECISION_ERROR = 2e-5  # Of the largest value.

logger = logging.getLogger(__name__)

_checked: set[Hashable] = set()
_faults: dict[torch.device, str] = {}  # One fault ends Triton's use on that device.
_warned: set[torch.device] = set()
_is_wanted = ContextVar("is_wanted", default=True)


class Disagreement(ArithmeticError):
    """A kernel ran, and gave the wrong result."""


def forget() -> None:
    for memory in (_checked, _faults, _warned):
        memory.clear()


@contextlib.contextmanager
def following(backend: str) -> Iterator[None]:
    """Whoever keeps the separable operator off Triton wants the others off it too."""
    token = _is_wanted.set(_is_wanted.get() and backend in ("auto", "triton"))
    try:
        yield
    finally:
        _is_wanted.reset(token)


def serves(*tensors: Tensor) -> bool:
    """For the operators that have no `backend` argument."""
    suits = tensors[0].is_cuda and all(each.dtype == torch.float32 and each.numel() for each in tensors)
    return suits and _is_wanted.get() and _is_installed()


@functools.cache
def _is_installed() -> bool:
    return importlib.util.find_spec("triton") is not None


def remedy(fault: str) -> str:
    if "Disagreement" in fault:
        return "please report this, with the output of `sepconv-lab doctor`"
    if sys.platform == "win32":
        return "install the triton-windows that matches your torch"
    if any(word in fault for word in ("compiler", "Python.h", "gcc", "clang", "CalledProcessError")):
        return "install a C compiler and Python's headers (on Debian or Ubuntu: apt install gcc python3-dev)"
    return "it needs the Triton that came with torch, a current driver, a C compiler and Python's headers"


def guarded(device: torch.device, fast: Callable[[], T], fallback: Callable[[], T], insist: bool = False) -> T:
    """Unless Triton was asked for by name, the fallback takes over where it fails."""
    if device not in _faults:
        try:
            return fast()
        except Exception as error:  # Building and launching fail in arbitrary ways.
            if isinstance(error, InputError) or is_out_of_memory(error):
                raise
            logger.debug("Triton failed", exc_info=True)
            _faults[device] = describe(error)[:300]
    problem = f"Triton's kernels failed on {device} ({_faults[device]}): {remedy(_faults[device])}"
    if insist:
        raise InputError(f"{problem}; or choose the backend auto or portable")
    if device not in _warned:
        _warned.add(device)
        logger.warning("%s. The portable backend is used instead, and is slower.", problem)
    return fallback()


def check_once(
    label: str,
    key: Hashable,
    results: Callable[[], Iterable[tuple[Tensor, Tensor]]],
    tolerance: float = FULL_PRECISION_ERROR,
) -> None:
    """`results` gives pairs of what the kernel found and what it should have."""
    if (label, key) not in _checked:
        errors = [(found - wanted).abs().max() / wanted.abs().max() for found, wanted in results()]
        if not (error := functools.reduce(torch.maximum, errors).item()) <= tolerance:
            raise Disagreement(f"the {label} pass is wrong by {error:.1e} of the largest value")
        _checked.add((label, key))


def random_maps(device: torch.device, *shapes: tuple[int, ...]) -> list[Tensor]:
    """From a generator of its own, since a training's random numbers must not move."""
    generator = torch.Generator().manual_seed(0)
    return [torch.rand(shape, generator=generator, device="cpu").to(device) for shape in shapes]
