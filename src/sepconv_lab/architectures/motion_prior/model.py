"""The paper's U-Net and kernels, on frames that have been aligned to the time that is asked for."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from sepconv_lab.architectures.motion_prior.heads import Heads, pad_hint
from sepconv_lab.architectures.sepconv.model import SepConv
from sepconv_lab.motion.alignment import Alignment, MotionFeatures, Warp
from sepconv_lab.motion.architecture import MotionArchitecture
from sepconv_lab.motion.candidates import Motion
from sepconv_lab.motion.kernels import KernelResiduals
from sepconv_lab.nn.architecture import Attempt, Time
from sepconv_lab.nn.layers import HeadInit, cut_to
from sepconv_lab.ops.triton_guard import following


class MotionPrior(MotionArchitecture, SepConv):
    builds_on_meta = True
    heads = 0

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

    def forward(self, frame0: Tensor, frame1: Tensor, t: Time = 0.5) -> Tensor:
        return self.between(frame0, frame1)(t)

    def between(self, frame0: Tensor, frame1: Tensor) -> Callable[[Time], Tensor]:
        """It estimates the motion only once."""
        self.check_inputs(frame0, frame1)
        with following(self.backend):
            motion = Motion(frame0, frame1, self.estimator)

        @following(self.backend)
        def at(t: Time) -> Tensor:
            frames, residuals = self._align(motion, t)
            if (made := residuals.apply_fused(self, frames)) is None:
                made = self.apply_in_strips(frames, lambda rows: residuals.kernels(rows, frame0.shape[3]))
            return self.finished(made, frames).to(frame0.dtype)

        return at

    def attempt(self, frame0: Tensor, frame1: Tensor, t: Time = 0.5) -> Attempt:
        return self._attempt(*self._align(Motion(frame0, frame1, self.estimator), t))

    def attempt_crops(self, batch: Any) -> tuple[Attempt, Tensor]:
        return self._attempt(*self.predict_residuals(batch.inputs, batch.weighted)), batch.truth

    def _attempt(self, frames: Sequence[Tensor], residuals: KernelResiduals) -> Attempt:
        height, width = frames[0].shape[2:]
        return Attempt(self, residuals.kernels(slice(0, height), width), frames)

    def _align(self, motion: Motion, t: Time) -> tuple[Sequence[Tensor], KernelResiduals]:
        alignment = Alignment.at(motion, t)
        return self.predict_residuals(alignment.inputs(), alignment.warp)

    def predict_residuals(self, inputs: MotionFeatures, warp: Warp) -> tuple[Sequence[Tensor], KernelResiduals]:
        """The two aligned frames, and the kernels that will filter them."""
        frame0, frame1 = inputs.frames.sub(0.5).mul_(5).unbind(1)  # To about unit size, like the features.
        frame0, frame1 = self.preprocess(frame0, frame1, self.margin)
        hidden = self.network.features(frame0, frame1, pad_hint(self.prior.hint(inputs), self.margin, frame0))
        height, width = inputs.features.shape[2:]
        frames, residuals = self.prior.choose(cut_to(hidden, height, width, self.margin // 2), inputs, warp)
        return frames.unbind(1), residuals

    def pixel_weights(self, frame0: Tensor, frame1: Tensor, points: Sequence[tuple[int, int]]) -> list[Tensor]:
        _, residuals = self._align(Motion(frame0, frame1, self.estimator), 0.5)
        return [self.weights_at(residuals.kernels(slice(y, y + 1), frame0.shape[3]), 0, x) for y, x in points]

    def training_crops(self, triplets: Any, size: int, seed: int) -> Any:
        from sepconv_lab.motion.crops import AlignedStream

        return AlignedStream(
            triplets, size, seed, functools.partial(Motion, estimator=self.estimator), Alignment.inputs
        )
