"""Lets a compiled layer, which has first derivatives alone, fall back on stock operators for the others."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils._python_dispatch import _get_current_dispatch_mode_stack


def is_transformed() -> bool:
    """Under `torch.func` or forward mode, whose tangents compiled code would drop."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def differentiable_gradients(
    function: Callable[..., Tensor], inputs: Sequence[Tensor | None], grad: Tensor
) -> tuple[Tensor | None, ...]:
    """For a backward pass with `create_graph=True`: the gradients of a stock `function`, computed again."""
    # Each through a view of its own, or one input that is made from another would be counted twice.
    views = [None if each is None else each.view_as(each) for each in inputs]
    wanted = [each for each in views if each is not None and each.requires_grad]
    found = iter(torch.autograd.grad(function(*views), wanted, grad, create_graph=True))
    return tuple(next(found) if each is not None and each.requires_grad else None for each in views)


def flop_counters() -> list[Any]:
    """Returns each `FlopCounterMode` that is on."""
    modes: list[Any] = _get_current_dispatch_mode_stack() if torch._C._len_torch_dispatch_stack() else []
    return [mode.counter for mode in modes if "FlopCounter" in type(mode).__name__]


def is_counted() -> bool:
    """Whether a counter is on, which cannot see into a compiled layer."""
    return bool(flop_counters())
