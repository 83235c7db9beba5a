"""Pixels that are yet to be made, so that a loader's workers send bytes and the device does the arithmetic.

All of a crop's random numbers are drawn beforehand, so it is the same crop on any device.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

CPU = torch.device("cpu")


class Pending(NamedTuple):  # A loader pins the tensors in a tuple, and not those in a dataclass.
    """A call that is yet to be made. Its inputs may be pending too."""

    function: Callable[..., Any]
    inputs: tuple[Any, ...]


Pixels = Tensor | Pending  # A tensor is floats in 0..1, or bytes.


def later(function: Callable[..., Any], *inputs: Any) -> Pending:
    return Pending(function, inputs)


def make(value: Any, device: torch.device = CPU) -> Any:
    """Makes the pending calls, on tensors that it has moved to the device. Bytes become floats in 0..1 there."""
    if isinstance(value, Pending):
        return value.function(*(make(item, device) for item in value.inputs))
    if not isinstance(value, Tensor):
        return value
    value = value.to(device, non_blocking=True)
    if value.dtype == torch.uint8:
        return value.to(torch.float32, memory_format=torch.contiguous_format).div_(255)
    return value
