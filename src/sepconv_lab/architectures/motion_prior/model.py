"""The paper's U-Net and kernels, on frames that have been aligned to the time that is asked for."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from sepconv_lab.architectures.motion_prior.alignment import Alignment, Candidates, Evidence, mix
from sepconv_lab.architectures.motion_prior.estimators import Estimator, patches
from sepconv_lab.architectures.motion_prior.guesses import Motion
from sepconv_lab.architectures.motion_prior.heads import Heads, pad_hint
from sepconv_lab.architectures.sepconv.model import Look, SepConv
from sepconv_lab.models.architecture import Attempt, Time
from sepconv_lab.models.layers import HeadInit
from sepconv_lab.ops.separable.backends import choose_backend


class MotionPrior(SepConv):
    takes_time = builds_on_meta = True
    heads = 0
    estimator: Estimator = staticmethod(patches)
    obstacle_to_export = (
        "its motion prior searches patch by patch in compiled code, which a graph of tensors cannot hold"
    )

    def __init__(
        self,
        width: int = 32,
        kernel_size: int = 51,
        max_width: int | None = None,
        head_init: HeadInit = "centre",
        improved: bool = False,
        size_multiple: int | None = None,
    ) -> None:
        super().__init__(width, kernel_size, max_width, head_init, improved, size_multiple)
        self.prior = Heads(self.widths[1], kernel_size)
        self.prior.initialise(head_init)
        self.prior.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @property
    def margin(self) -> int:
        return super().margin + super().margin % 2  # It works on cells of 2x2 pixels.

    def between(self, frame0: Tensor, frame1: Tensor) -> Callable[[float], Tensor]:
        """It estimates the motion only once."""
        self.check_inputs(frame0, frame1)
        motion = Motion(frame0, frame1, self.estimator)
        return lambda t: self.render(self._look_along(motion, t)).to(frame0.dtype)

    def look(self, frame0: Tensor, frame1: Tensor, t: Time = 0.5) -> Look:
        return self._look_along(Motion(frame0, frame1, self.estimator), t)

    def _look_along(self, motion: Motion, t: Time) -> Look:
        alignment = Alignment.at(motion, t)
        return self.look_aligned(alignment.evidence(), alignment.candidates)

    def look_aligned(self, evidence: Evidence, candidates: Candidates) -> Look:
        frame0, frame1 = evidence.frames.sub(0.5).mul_(5).unbind(1)  # To about unit size, like the cues.
        frame0, frame1 = self.seen(frame0, frame1, self.margin)
        features = self.network.features(frame0, frame1, pad_hint(self.prior.hint(evidence), self.margin, frame0))
        if features.shape[2:] != (cells := evidence.cues.shape[2:]):
            first = self.margin // 2
            features = features[:, :, first : first + cells[0], first : first + cells[1]]
        frames, repairs = self.prior.choose(features, evidence, candidates)
        return Look(frames.unbind(1), repairs)

    def kernels(self, features: Any, rows: slice, width: int) -> list[Tensor]:
        return features.kernels(rows, width)

    def render(self, look: Look) -> Tensor:
        made = look.features.applied_at_once(self, look.frames)
        return super().render(look) if made is None else self.finished(made, look.frames)

    def training_crops(self, triplets: Any, size: int, seed: int) -> Any:
        from sepconv_lab.architectures.motion_prior.crops import AlignedStream

        return AlignedStream(
            triplets, size, seed, functools.partial(Motion, estimator=self.estimator), Alignment.evidence
        )

    def attempt_crops(self, batch: Any) -> tuple[Attempt, Tensor]:
        return self.attempt_from(self.look_aligned(batch.evidence, batch.weighted)), batch.truth

    @property
    def prefers_a_frame_per_thread(self) -> bool:
        """It takes many short steps, between which threads wait for each other. Users' code may not be safe so."""
        return self.is_all_ours and choose_backend(self.backend, "cpu", torch.float32) == "cpu"


@dataclass(frozen=True)
class Flow:
    """`method=flow`: the prior with no network, each guess weighted by how well the frames agree along it."""

    estimator: Estimator = patches
    takes_time: ClassVar[bool] = True

    def __call__(self, frame0: Tensor, frame1: Tensor, t: float | Tensor = 0.5) -> Tensor:
        alignment = Alignment.at(Motion(frame0, frame1, self.estimator), t)
        frames, shares = mix(alignment.evidence().belief, alignment.candidates)
        return (frames * shares).sum(1).to(frame0.dtype)
