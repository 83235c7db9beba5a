"""The paper's U-Net and kernels, on frames that have been aligned to the time that is asked for."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sepconv_lab.architectures.motion_prior.heads import Heads, pad_hint
from sepconv_lab.architectures.sepconv.model import SepConv
from sepconv_lab.motion.alignment import Alignment, MotionFeatures, Warp
from sepconv_lab.motion.architecture import MotionArchitecture
from sepconv_lab.motion.candidates import Motion
from sepconv_lab.motion.kernels import KernelResiduals
from sepconv_lab.nn.batch import Batch, ModelOutput
from sepconv_lab.nn.compiling import Compiler
from sepconv_lab.nn.layers import HeadInit
from sepconv_lab.nn.windows import cut_to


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

    def estimate_motion(self, frame0: Tensor, frame1: Tensor) -> Motion:
        return Motion(frame0, frame1, self.estimator)

    def run_frames(self, batch: Batch, motion: Motion) -> ModelOutput:
        alignment = Alignment.at(motion, batch.t)
        return self.run_aligned(alignment.inputs(), alignment.warp)

    def run_aligned(self, inputs: MotionFeatures, warp: Warp) -> ModelOutput:
        frames, residuals = self._choose(inputs, warp)
        return self.filter_aligned(frames.unbind(1), residuals)

    def _choose(self, inputs: MotionFeatures, warp: Warp) -> tuple[Tensor, KernelResiduals]:
        """The two aligned frames, and what their kernels are made from."""
        frame0, frame1 = inputs.frames.sub(0.5).mul_(5).unbind(1)  # To about unit size, like the features.
        frame0, frame1 = self.preprocess(frame0, frame1, self.margin)
        hint = pad_hint(self.prior.hint(inputs), self.margin, frame0)
        hidden = self.network.features(frame0, frame1, hint)
        height, width = inputs.features.shape[2:]
        return self.prior.choose(cut_to(hidden, height, width, self.margin // 2), inputs, warp)

    def compile_network(self, compiler: Compiler) -> None:
        self.network.features = compiler(self.network.features)  # type: ignore[method-assign]

    def crop_alignment(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        return functools.partial(Motion, estimator=self.estimator), Alignment.inputs
