"""What goes into a model, and what comes out of it. Training, validation, scoring and conversion all use these."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from sepconv_lab.utils.errors import InputError

Time = float | Tensor  # From 0 to 1: a number, or one for each pair.


class MissingMapError(InputError):
    """A loss asked for a map that the batch does not have."""


class Maps(dict[str, Tensor]):
    """Those that came with a batch's frames, such as a teacher's flow, by name."""

    def __missing__(self, name: str) -> Tensor:
        held = ", ".join(self) or "frames alone"
        raise MissingMapError(f"the data has no map {name!r}: its items have {held}")


@dataclass
class Batch:
    """Pairs of frames, [B, C, H, W] in 0..1, and the time between them that is wanted."""

    frame0: Tensor
    frame1: Tensor
    t: Time = 0.5
    truth: Tensor | None = None  # The real frame at that time, in training and validation.
    maps: dict[str, Tensor] = field(default_factory=dict)
    motion: Any = None  # What a model with the motion prior has worked out about these frames beforehand.
    is_whole_frame: bool = False  # Validation scores crops and whole frames apart.
    bits: int = 8  # That validation rounds to.

    @classmethod
    def of_triplets(cls, triplets: Tensor, t: Time = 0.5) -> Batch:
        """From [B, 3 frames, C, H, W]."""
        frame0, truth, frame1 = triplets.unbind(1)
        return cls(frame0.contiguous(), frame1.contiguous(), t, truth.contiguous())

    @property
    def frames(self) -> tuple[Tensor, Tensor]:
        return self.frame0, self.frame1

    @property
    def target(self) -> Tensor:
        """The truth, where there has to be one."""
        if self.truth is None:
            raise InputError("this batch has no truth to learn from")
        return self.truth

    @property
    def triplets(self) -> Tensor:
        """[B, 3 frames, C, H, W]."""
        return torch.stack([self.frame0, self.target, self.frame1], 1)


@dataclass
class ModelOutput:
    """A prediction, and what a loss needs to know about how it was made."""

    prediction: Tensor
    frames: Sequence[Tensor]  # The two that the plan moves and mixes. The motion prior has aligned them.
    plan: Any  # For the paper's model, its four kernels.
    model: Any = field(repr=False)
    maps: dict[str, Tensor] = field(default_factory=dict)  # The batch's, in training.

    def carry(self, first: Tensor, last: Tensor) -> Tensor:
        """Two [B, C, H, W], moved and mixed as the frames were."""
        return self.model.carry(self.plan, first, last)
