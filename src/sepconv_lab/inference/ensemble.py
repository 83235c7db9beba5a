"""Self-ensembling (section 3.6): combine the predictions for reversed, flipped and turned inputs."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from sepconv_lab.nn.neighbours import Neighbours
from sepconv_lab.utils.errors import InputError

Method = Callable[..., Tensor]  # Of two frames, and for some also of a time.
Reduction = Literal["mean", "median"]

SIZES = (1, 2, 4, 8, 16)

# Members run together up to this many pixels: on a CPU, larger batches only leave the cache.
_CPU_BATCH_PIXELS, _GPU_BATCH_PIXELS = 1 << 16, 1 << 21

# A member's index holds one bit per transform, so the first 2, 4 and 8 use the first one, two and three.
_REVERSE, _FLIP_VERTICAL, _FLIP_HORIZONTAL, _TURN = 1, 2, 4, 8


@dataclass(frozen=True, order=True)
class Ensemble:
    size: int = 1
    reduction: Reduction = "mean"

    def __post_init__(self) -> None:
        if self.size not in SIZES:
            raise InputError(f"an ensemble has 1, 2, 4, 8 or 16 members, not {self.size}")
        if self.size == 1:
            object.__setattr__(self, "reduction", "mean")  # One prediction is the same under either.

    def combine(self, members: list[Tensor]) -> Tensor:
        """Reduce the first `size` members, so that one set of predictions serves every smaller ensemble."""
        if self.reduction == "mean":
            return sum(members[1 : self.size], members[0]) / self.size
        # The mean of the two middle values, where `torch.median` would take the lower.
        middle = slice(self.size // 2 - 1, self.size // 2 + 1)
        strips = zip(*(member.split(64, 2) for member in members[: self.size]), strict=True)
        return torch.cat([torch.stack(strip, -1).sort().values[..., middle].mean(-1) for strip in strips], 2)

    def predict(
        self, method: Method, frame0: Tensor, frame1: Tensor, t: float | None = None, around: Neighbours | None = None
    ) -> Tensor:
        return self.combine(list(predict_members(method, frame0, frame1, self.size, t, around)))


def predict_members(
    method: Method, frame0: Tensor, frame1: Tensor, size: int, t: float | None = None, around: Neighbours | None = None
) -> Iterator[Tensor]:
    """Each member's prediction, transformed back. The first is the plain one. The method must take what is given."""
    budget = _CPU_BATCH_PIXELS if frame0.device.type == "cpu" else _GPU_BATCH_PIXELS
    budget = 0 if around else budget  # A reversed member may have a neighbour on the other side alone.
    together = min(size, _TURN)  # Turned members have another shape, so no batch spans both kinds.
    while together > 1 and together * frame0[:, 0].numel() > budget:
        together //= 2
    for first in range(0, size, together):
        members = range(first, first + together)
        pairs = [(frame1, frame0) if member & _REVERSE else (frame0, frame1) for member in members]
        inputs = (torch.cat(list(map(_transform, frames, members))) for frames in zip(*pairs, strict=True))
        times = []
        if t is not None:
            each_member = torch.tensor([1 - t if member & _REVERSE else t for member in members])
            times.append(each_member.repeat_interleave(len(frame0)))
        named = {}
        if around:
            own = around.backwards() if first & _REVERSE else around
            named = own.changed(functools.partial(_transform, member=first))._asdict()
        yield from map(_restore, method(*inputs, *times, **named).chunk(together), members)


def _flip(frame: Tensor, member: int) -> Tensor:
    axes = [axis for axis, bit in ((2, _FLIP_VERTICAL), (3, _FLIP_HORIZONTAL)) if member & bit]
    return frame.flip(axes) if axes else frame


def _transform(frame: Tensor, member: int) -> Tensor:
    return _flip(frame, member).rot90(1, (2, 3)) if member & _TURN else _flip(frame, member)


def _restore(frame: Tensor, member: int) -> Tensor:
    return _flip(frame.rot90(-1, (2, 3)) if member & _TURN else frame, member)
