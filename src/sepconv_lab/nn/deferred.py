"""Maps that are not computed until they are read, so that strips of them can be made instead.

At 4K the paper's kernels take 7 GB. So `SepConv.analyse` returns them deferred, and the operator makes them a strip at
a time. To any other code they are a plain list of tensors, which are computed whole when it first reads one. An edit
to `analyse` therefore costs memory on large frames, and can never be left out.
"""

import contextlib
import functools
from collections import UserList
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeGuard

import torch
from torch import Tensor

from sepconv_lab.nn.strips import UseRows, in_strips
from sepconv_lab.nn.windows import Window, take, window_at, window_size
from sepconv_lab.ops.derivatives import is_transformed

MakeWindow = Callable[[Window], Sequence[Tensor]]

_HOOK_OVERLAP = 8  # Rows that a hook is first assumed to look at. `in_strips` finds out if it looks further.


class Deferred(UserList[Tensor]):
    def __init__(self, make: MakeWindow, size: Sequence[int], device: torch.device, overlap: int = 0) -> None:
        self.make = make
        self.whole = window_at(0, 0, *size)
        self.device = device
        self.overlap = overlap
        self.fused_filter: Callable[..., Tensor | None] | None = None  # Applies kernels without ever making them.
        self._keeps_gradients = torch.is_grad_enabled()
        self._autocast_dtype = _autocast_dtype(device)

    @functools.cached_property
    def data(self) -> list[Tensor]:  # type: ignore[override]
        with self._modes_of_its_making():
            return list(self.make(self.whole))

    @contextlib.contextmanager
    def _modes_of_its_making(self) -> Iterator[None]:
        """The first reader may be inside a `no_grad` or an `autocast` of its own."""
        dtype = self._autocast_dtype
        with contextlib.ExitStack() as stack:
            stack.enter_context(torch.set_grad_enabled(self._keeps_gradients))
            if _autocast_dtype(self.device) != dtype:
                stack.enter_context(torch.autocast(self.device.type, dtype, enabled=dtype is not None))
            yield

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        """So that it passes for a list, and its slices, sums and copies are lists."""
        return list

    @classmethod
    def __torch_function__(cls, function: Any, _types: Any, arguments: Any = (), named: Any = None) -> Any:
        """For the functions that take a list of tensors, such as `torch.stack`."""

        def read(value: Any) -> Any:
            return value.data if isinstance(value, Deferred) else value

        named = {name: read(value) for name, value in (named or {}).items()}
        return function(*map(read, arguments), **named)


def _autocast_dtype(device: torch.device) -> torch.dtype | None:
    if device.type == "meta" or not torch.is_autocast_enabled(device.type):
        return None
    return torch.get_autocast_dtype(device.type)


def can_defer() -> bool:
    """A graph that is being traced must hold all of the work, and cannot branch on a seam's values."""
    return not (torch.compiler.is_compiling() or torch.jit.is_tracing() or is_transformed())


def is_deferred(maps: Sequence[Tensor]) -> TypeGuard[Deferred]:
    """Once they have been read, they may have been changed in place, and only what was read counts."""
    return isinstance(maps, Deferred) and "data" not in vars(maps)


def window_of(maps: Sequence[Tensor], window: Window) -> Sequence[Tensor]:
    """That part of each map. Of deferred ones, the rest is never computed."""
    if not is_deferred(maps):
        return [take(whole, window) for whole in maps]
    if window == maps.whole:
        return maps

    def make(part: Window) -> Sequence[Tensor]:
        top = window[0].start + part[0].start
        left = window[1].start + part[1].start
        return maps.make(window_at(top, left, *window_size(part)))

    return Deferred(make, window_size(window), maps.device, maps.overlap)


def changed_by(hook: Callable[[list[Tensor]], Sequence[Tensor]], maps: Sequence[Tensor]) -> Sequence[Tensor]:
    """`hook(maps)`. For deferred ones, it is called on whichever part is made."""
    if not is_deferred(maps):
        return list(hook(list(maps)))

    def make(part: Window) -> Sequence[Tensor]:
        return list(hook(list(maps.make(part))))

    return Deferred(make, window_size(maps.whole), maps.device, maps.overlap + _HOOK_OVERLAP)


def use_in_strips(use: UseRows, maps: Sequence[Tensor], height: int, step: int) -> Tensor:
    """`use(maps, all rows)`, with deferred maps made `step` rows at a time."""
    if not is_deferred(maps) or height <= step:
        return use(list(maps), slice(0, height))
    columns = maps.whole[1]
    return in_strips(lambda rows: maps.make((rows, columns)), height, step, maps.overlap, use)
