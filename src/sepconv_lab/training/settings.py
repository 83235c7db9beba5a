"""The settings of a training, with their defaults and limits. The config takes both from here.

A run's identity leaves out a setting that is at its default, so a default of the config's must never change.
"""

import math
from dataclasses import dataclass
from typing import Annotated, ClassVar

from annotated_types import Ge, Interval


class _Checked:
    __pydantic_config__: ClassVar = {"extra": "forbid", "allow_inf_nan": False}  # For the schema.


@dataclass(frozen=True)
class Schedule:
    """The learning rate. The defaults are the paper's."""

    lr: float = 1e-3
    steps: int | None = None  # None asks the Trainer.
    warmup_steps: int = 0
    halve_at: tuple[float, ...] = (0.6, 0.8)  # Shares of the steps.
    decay_share: float = 0.0  # Of the steps, at the end, over which the rate falls linearly to zero.
    halve_by: float = 0.5
    cosine: bool = False  # After the warm-up, half a cosine down to `min_lr`, in place of halving and that decay.
    min_lr: float = 0.0

    def factor(self, step: int) -> float:
        warmup = min(1.0, (step + 1) / (self.warmup_steps + 1))
        if self.steps is None:  # A training with no end.
            return warmup
        if self.cosine:
            done = min(max(step - self.warmup_steps, 0) / max(self.steps - self.warmup_steps, 1), 1)
            floor = self.min_lr / self.lr
            return warmup * (floor + (1 - floor) * (1 + math.cos(math.pi * done)) / 2)
        halvings = sum(step >= round(share * self.steps) for share in self.halve_at)
        decay = 1.0
        if self.decay_share:
            decay = min(1.0, (self.steps - step) / (self.decay_share * self.steps))
        return warmup * self.halve_by**halvings * decay


@dataclass(frozen=True)
class MotionCurriculum(_Checked):
    """`warm_up.*` (ours, not the paper's), under which every network finds motion in its first few hundred steps.

    Left alone, a network plateaus at the average of the frames: while one frame's kernel stays put, moving the
    other's gains nothing. So at first each frame must make the target alone, on slow, textured scenes.
    """

    steps: Annotated[int, Ge(0)] = 0
    max_motion: Annotated[float, Interval(ge=0, le=1000)] = 4.0
    one_sided_share: Annotated[float, Interval(ge=0, le=1)] = 0.8  # Of its steps.

    def is_one_sided(self, step: int) -> bool:
        return step < round(self.steps * self.one_sided_share)


@dataclass(frozen=True)
class Sampling(_Checked):
    quarter_turns: bool = False
    hardest_of: Annotated[int, Interval(ge=1, le=16)] = 1  # Of so many crops, the one on which blending does worst.
    generated_share: Annotated[float, Interval(ge=0, lt=1)] = 0.0  # Of the crops, from generated scenes.
    generated_motion: Annotated[float, Interval(ge=0, le=1000)] = 12.0


@dataclass(frozen=True)
class CropStage(_Checked):
    """From the share `at` of the steps on, batches have this many crops of this size."""

    at: Annotated[float, Interval(gt=0, lt=1)]
    crop: Annotated[int, Interval(ge=8, le=4096)]
    batch_size: Annotated[int, Interval(ge=1, le=65536)]
