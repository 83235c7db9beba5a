"""Architectures whose plan is a pair of separable kernels for each frame and pixel."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from sepconv_lab.nn.architecture import Architecture, Attempt, Time
from sepconv_lab.nn.layers import cut_to
from sepconv_lab.nn.strips import in_strips
from sepconv_lab.ops import synthesize
from sepconv_lab.ops.separable import exportable
from sepconv_lab.ops.separable.window import guarded_divisor

# Pixels whose kernels exist at one time. A CPU gains from staying near its cache, a GPU from large launches.
_CPU_STRIP_PIXELS, _GPU_STRIP_PIXELS = 1 << 16, 1 << 20
_FEWEST_STRIP_ROWS = 64  # Each strip computes a few rows of its neighbours again.


class KernelArchitecture(Architecture):
    """A subclass sets `kernel_size`. Its `analyse` returns four [B, K, H, W]: both frames' vertical kernels, and
    then their horizontal ones."""

    kernel_size: int
    pads_early = True
    normalises_kernels: bool = False
    kahan = False
    strip_rows: int | None = None  # None chooses by device.

    @property
    def margin(self) -> int:
        """Replicated pixels that the network sees on every side. Their kernels are never used."""
        return self.kernel_size // 2 if self.pads_early else 0

    def plan(self, frame0: Tensor, frame1: Tensor, t: Time, margin: int = 0) -> list[Tensor]:
        kernels = super().plan(frame0, frame1, t, self.margin)
        return [cut_to(each, frame0.shape[2], frame0.shape[3], self.margin) for each in kernels]

    def synthesise(self, plan: Any, frame0: Tensor, frame1: Tensor) -> Tensor:
        # Without Kahan's sum, which a loss does not need, a GPU can filter features on its tensor cores.
        return self.apply_kernels((frame0, frame1), plan, kahan=False)

    def carry(self, plan: Any, frame0: Tensor, frame1: Tensor) -> Tensor:
        return self.synthesise(plan, frame0, frame1)  # The operator takes any size.

    def make(self, plan: Any, frames: Sequence[Tensor]) -> Tensor:
        return self.finished(self.apply_kernels(frames, plan), frames)

    def apply_kernels(
        self, frames: Sequence[Tensor], kernels: Sequence[Tensor], first_row: int = 0, kahan: bool = True
    ) -> Tensor:
        if torch.compiler.is_exporting():
            return exportable.synthesize(frames, kernels[:2], kernels[2:], self.normalises_kernels)
        return synthesize(
            frames,
            kernels[:2],
            kernels[2:],
            normalize=self.normalises_kernels,
            first_row=first_row,
            backend=self.backend,
            kahan=kahan and self.kahan,
        )

    def apply_in_strips(self, frames: Sequence[Tensor], kernels_of: Callable[[slice], Sequence[Tensor]]) -> Tensor:
        """For inference: no kernel ever exists for the whole of a large frame."""
        batch, _, height, width = frames[0].shape
        pixels = _CPU_STRIP_PIXELS if frames[0].device.type == "cpu" else _GPU_STRIP_PIXELS
        step = self.strip_rows or max(_FEWEST_STRIP_ROWS, pixels // max(batch * width, 1) // 32 * 32)
        return in_strips(lambda rows: self.apply_kernels(frames, kernels_of(rows), rows.start), height, step)

    def one_sided(self, attempt: Attempt) -> list[Tensor]:
        """Kernels that are not normalised hold half of the weight each."""
        kernels, normalize = attempt.plan, self.normalises_kernels
        alone = [
            synthesize([frame], [kernels[index]], [kernels[2 + index]], normalize=normalize, backend=self.backend)
            for index, frame in enumerate(attempt.frames)
        ]
        return alone if normalize else [2 * each for each in alone]

    def pixel_weights(self, frame0: Tensor, frame1: Tensor, points: Sequence[tuple[int, int]]) -> list[Tensor]:
        kernels = self.plan(frame0, frame1, 0.5)
        return [self.weights_at(kernels, y, x) for y, x in points]

    def weights_at(self, kernels: Sequence[Tensor], y: int, x: int) -> Tensor:
        vertical, horizontal = torch.stack([kernel[0, :, y, x] for kernel in kernels]).float().chunk(2)
        weights = vertical[:, :, None] * horizontal[:, None, :]
        return weights / guarded_divisor(weights.sum()) if self.normalises_kernels else weights
