"""Triton's kernels, once they have matched the portable backend on this device, in this configuration."""

import functools
import importlib
import logging
import os
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from sepconv_lab.errors import InputError, describe, is_out_of_memory
from sepconv_lab.ops.separable import portable

_FULL_PRECISION_ERROR, _TENSOR_CORE_ERROR = 2e-5, 2**-6  # Of the largest value.
_MOST_INTERPRETED_TAPS = 9  # A whole group of taps and a remainder. The interpreter's time goes with their square.

logger = logging.getLogger(__name__)

_proven: set[tuple[object, ...]] = set()
_faults: dict[torch.device, str] = {}  # One fault ends Triton's use on that device.
_warned: set[torch.device] = set()


class Disagreement(ArithmeticError):
    """A kernel ran, and gave the wrong result."""


def forget() -> None:
    for memory in (_proven, _faults, _warned):
        memory.clear()


def remedy(fault: str) -> str:
    if "Disagreement" in fault:
        return "please report this, with the output of `sepconv-lab doctor`"
    if sys.platform == "win32":
        return "install the triton-windows that matches your torch"
    if any(word in fault for word in ("compiler", "Python.h", "gcc", "clang", "CalledProcessError")):
        return "install a C compiler and Python's headers (on Debian or Ubuntu: apt install gcc python3-dev)"
    return "it needs the Triton that came with torch, a current driver, a C compiler and Python's headers"


class ProvenTriton:
    """Has the functions of a backend. Unless Triton was asked for by name, `portable` takes over where it fails."""

    def __init__(self, insist: bool) -> None:
        self.insist = insist

    def forward(self, images: list[Tensor], verticals: list[Tensor], *others: Any) -> tuple[Tensor, Tensor]:
        return self._run("forward", images[0], verticals[0], others[-1], images, verticals, *others)

    def kernel_gradients(self, image: Tensor, vertical: Tensor, *others: Any) -> tuple[Tensor, Tensor]:
        return self._run("kernel_gradients", image, vertical, False, image, vertical, *others)

    def window_gradient(self, vertical: Tensor, horizontal: Tensor, grad: Tensor) -> Tensor:
        return self._run("window_gradient", grad, vertical, False, vertical, horizontal, grad)

    def _run(self, name: str, image: Tensor, kernel: Tensor, kahan: bool, *arguments: Any) -> Any:
        device = image.device
        if device not in _faults:
            try:
                launch = importlib.import_module("sepconv_lab.ops.separable.triton.launch")
                _prove(launch, name, image, kernel, kahan)
                return getattr(launch, name)(*arguments)
            except Exception as error:  # Building and launching fail in arbitrary ways.
                if isinstance(error, InputError) or is_out_of_memory(error):
                    raise
                logger.debug("Triton failed", exc_info=True)
                _faults[device] = describe(error)[:300]
        problem = f"Triton's kernels failed on {device} ({_faults[device]}): {remedy(_faults[device])}"
        if self.insist:
            raise InputError(f"{problem}; or choose the backend auto or portable")
        if device not in _warned:
            _warned.add(device)
            logger.warning("%s. The portable backend is used instead, and is slower.", problem)
        return getattr(portable, name)(*arguments)


def _prove(launch: ModuleType, name: str, image: Tensor, kernel: Tensor, kahan: bool) -> None:
    """Forward and backward together, so that a training learns of a fault before its first step."""
    of_image = name == "window_gradient"
    tiled = None if kahan or of_image else launch.tile_options(image, kernel)
    channels, taps = launch.FEWEST_TILE_CHANNELS if tiled else 2, kernel.shape[1]
    if os.environ.get("TRITON_INTERPRET") == "1" and not tiled:
        taps = min(taps, _MOST_INTERPRETED_TAPS)
    if (key := (image.device, kernel.dtype, taps, repr(tiled), kahan, of_image)) in _proven:
        return
    generator = torch.Generator().manual_seed(0)  # Its own, since a training's random numbers must not move.

    def draw(depth: int, dtype: torch.dtype = torch.float32) -> Tensor:
        height = 11 if tiled else 3
        return torch.rand(1, depth, height, 13, generator=generator, device="cpu").to(image.device, dtype)

    images, grads = [draw(channels) for _ in range(2)], (draw(channels), draw(1))
    verticals, horizontals = ([draw(taps, kernel.dtype) for _ in range(2)] for _ in range(2))
    origin = (-(taps // 2), -(taps // 2))
    cases: dict[str, Callable[[Any], Any]] = {
        "forward": lambda each: each.forward(images, verticals, horizontals, origin, True, kahan),
        "backward": lambda each: each.kernel_gradients(images[0], verticals[0], horizontals[0], origin, *grads),
    }
    if of_image:
        cases = {"image gradient": lambda each: [each.window_gradient(verticals[0], horizontals[0], grads[0])]}
    for label, case in cases.items():
        pairs = zip(case(launch), case(portable), strict=True)
        errors = [(found - wanted).abs().max() / wanted.abs().max() for found, wanted in pairs]
        error = functools.reduce(torch.maximum, errors).item()
        if not error <= (_TENSOR_CORE_ERROR if tiled else _FULL_PRECISION_ERROR):
            raise Disagreement(f"the {label} pass is wrong by {error:.1e} of the largest value")
    _proven.add(key)
