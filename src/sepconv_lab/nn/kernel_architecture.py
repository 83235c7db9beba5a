"""Architectures whose plan is a pair of separable kernels for each frame and pixel.

analyse -> Technique.adjust_kernels -> the operator
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sepconv_lab.nn import checks, division_guard, strips
from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.batch import Batch, ModelOutput, Time
from sepconv_lab.nn.windows import cut_to
from sepconv_lab.ops import synthesize
from sepconv_lab.ops.precision import full_precision
from sepconv_lab.ops.separable import exportable
from sepconv_lab.ops.separable.window import FEWEST_FEATURE_CHANNELS, guarded_divisor


class KernelArchitecture(Architecture):
    """A subclass sets `kernel_size`. Its `analyse` returns four [B, K, H, W]: both frames' vertical kernels, and
    then their horizontal ones."""

    kernel_size: int
    pads_early = True
    normalises_kernels: bool = False
    kahan = False

    @property
    def margin(self) -> int:
        """Replicated pixels that the network sees on every side. Their kernels are never used."""
        return self.kernel_size // 2 if self.pads_early else 0

    def _in_enough_range(self, device: torch.device) -> contextlib.AbstractContextManager[object]:
        """Nothing holds the scale of normalised kernels, and a long training takes it past what float16 can hold."""
        is_half = device.type != "meta" and torch.get_autocast_dtype(device.type) == torch.float16
        if self.normalises_kernels and is_half:
            return full_precision(device)
        return contextlib.nullcontext()

    def plan(self, batch: Batch) -> Sequence[Tensor]:
        kernels = self.kernels_inside_margin(batch)
        if kernels is None:
            kernels = self.analyse(*self.network_inputs(batch, self.margin))
            height, width = batch.frame0.shape[2:]
            kernels = [cut_to(kernel, height, width, self.margin) for kernel in kernels]
        return self.adjusted_kernels(kernels)

    def kernels_inside_margin(self, batch: Batch) -> Sequence[Tensor] | None:
        """An unedited network may return its kernels here without computing those of the margin."""
        return None

    def adjusted_kernels(self, kernels: Sequence[Tensor]) -> list[Tensor]:
        for technique in self.attached:
            kernels = technique.adjust_kernels(list(kernels))
        return list(kernels)

    def synthesise(self, plan: Sequence[Tensor], frame0: Tensor, frame1: Tensor) -> Tensor:
        if torch.compiler.is_exporting():
            return exportable.synthesize((frame0, frame1), plan[:2], plan[2:], self.normalises_kernels)
        made = synthesize((frame0, frame1), plan[:2], plan[2:], **self.operator_options(frame0))
        return self._guarded(made, plan)

    def operator_options(self, frame: Tensor) -> dict[str, Any]:
        kahan = self.kahan and frame.shape[1] < FEWEST_FEATURE_CHANNELS
        return {"normalize": self.normalises_kernels, "kahan": kahan, "backend": self.backend}

    def filter_in_strips(self, make_kernels: strips.MakeRows, frames: Sequence[Tensor], rows: int) -> Tensor:
        """Adjusts and applies the kernels that `make_kernels` gives for some rows, so many at a time."""
        frames = [frame.contiguous() for frame in frames]  # Once, and not for each strip.
        options = self.operator_options(frames[0])

        def make(strip: slice) -> list[Tensor]:
            return self.adjusted_kernels(make_kernels(strip))

        def apply(kernels: Sequence[Tensor], strip: slice) -> Tensor:
            return synthesize(frames, kernels[:2], kernels[2:], first_row=strip.start, **options)

        return strips.in_strips(make, frames[0].shape[2], rows, self.kernel_reach or 0, apply)

    def _guarded(self, made: Tensor, kernels: Sequence[Tensor]) -> Tensor:
        if not (self.guards_division and self.training and made.requires_grad):
            return made
        frames = len(kernels) // 2
        return division_guard.guarded(made, division_guard.separable_share(kernels[:frames], kernels[frames:]))

    def carry(self, plan: Sequence[Tensor], frame0: Tensor, frame1: Tensor) -> Tensor:
        return self.synthesise(plan, frame0, frame1)  # The operator takes any size.

    def kernels(self, frame0: Tensor, frame1: Tensor, t: Time = 0.5) -> list[Tensor]:
        """The four [B, K, H, W] that `model(frame0, frame1, t)` applies, before any division by their sum."""
        checks.check_inputs(frame0, frame1, t, self.makes_any_time)
        return list(self.plan(Batch(frame0, frame1, t)))

    def one_sided(self, output: ModelOutput) -> list[Tensor]:
        sides = []
        for index, frame in enumerate(output.frames):
            vertical = output.plan[index]
            horizontal = output.plan[2 + index]
            side = synthesize(
                [frame], [vertical], [horizontal], normalize=self.normalises_kernels, backend=self.backend
            )
            if not self.normalises_kernels:  # Each frame's kernels then hold half of the weight.
                side = 2 * side
            sides.append(self._guarded(side, [vertical, horizontal]))
        return sides

    def pixel_weights(self, frame0: Tensor, frame1: Tensor, points: Sequence[tuple[int, int]]) -> list[Tensor]:
        kernels = self.plan(Batch(frame0, frame1))
        found = []
        for y, x in points:
            vertical, horizontal = torch.stack([kernel[0, :, y, x] for kernel in kernels]).float().chunk(2)
            weights = vertical[:, :, None] * horizontal[:, None, :]
            if self.normalises_kernels:
                weights = weights / guarded_divisor(weights.sum())
            found.append(weights)
        return found


def pixels_of_kernels(device: torch.device) -> int:
    """Returns how many should exist at a time. A CPU gains from staying in its cache, a GPU from large launches."""
    return 1 << 16 if device.type == "cpu" else 1 << 20
