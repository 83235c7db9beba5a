"""Architectures whose plan is a pair of separable kernels for each frame and pixel.

analyse -> Technique.adjust_kernels -> the operator
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sepconv_lab.nn import checks, division_guard
from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.batch import Batch, ModelOutput, Time
from sepconv_lab.nn.deferred import changed_by, is_deferred, use_in_strips, window_of
from sepconv_lab.nn.windows import window_at
from sepconv_lab.ops import synthesize
from sepconv_lab.ops.precision import full_precision
from sepconv_lab.ops.separable import exportable
from sepconv_lab.ops.separable.window import FEWEST_FEATURE_CHANNELS, guarded_divisor

# Pixels whose kernels exist at one time. A CPU gains from staying near its cache, a GPU from large launches.
_CPU_STRIP_PIXELS = 1 << 16
_GPU_STRIP_PIXELS = 1 << 20
_FEWEST_STRIP_ROWS = 64  # Each strip computes a few rows of its neighbours again.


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

    def run_batch(self, batch: Batch) -> ModelOutput:
        with self._in_enough_range(batch.frame0.device):
            return super().run_batch(batch)

    def _in_enough_range(self, device: torch.device) -> contextlib.AbstractContextManager[object]:
        """Nothing holds the scale of normalised kernels, and a long training takes it past what float16 can hold."""
        is_half = device.type != "meta" and torch.get_autocast_dtype(device.type) == torch.float16
        if self.normalises_kernels and is_half:
            return full_precision(device)
        return contextlib.nullcontext()

    def plan(self, batch: Batch) -> Sequence[Tensor]:
        kernels = self.analyse_batch(batch, self.margin)
        inside_margin = window_at(self.margin, self.margin, *batch.frame0.shape[2:])
        return self.adjusted_kernels(window_of(kernels, inside_margin))

    def adjusted_kernels(self, kernels: Sequence[Tensor]) -> Sequence[Tensor]:
        for technique in self.attached:
            if technique.overrides("adjust_kernels"):
                kernels = changed_by(technique.adjust_kernels, kernels)
        return kernels

    def synthesise(self, plan: Sequence[Tensor], frame0: Tensor, frame1: Tensor) -> Tensor:
        made = _apply_kernels(
            plan,
            (frame0, frame1),
            self._kernel_rows(frame0),
            normalize=self.normalises_kernels,
            kahan=self.kahan and frame0.shape[1] < FEWEST_FEATURE_CHANNELS,
            backend=self.backend,
        )
        return self._guarded(made, plan)

    def _guarded(self, made: Tensor, kernels: Sequence[Tensor]) -> Tensor:
        if not (self.guards_division and self.training and made.requires_grad):
            return made
        frames = len(kernels) // 2
        return division_guard.guarded(made, division_guard.separable_share(kernels[:frames], kernels[frames:]))

    def carry(self, plan: Sequence[Tensor], frame0: Tensor, frame1: Tensor) -> Tensor:
        return self.synthesise(plan, frame0, frame1)  # The operator takes any size.

    def kernels(self, frame0: Tensor, frame1: Tensor, t: Time = 0.5) -> list[Tensor]:
        """The four [B, K, H, W] that `model(frame0, frame1, t)` applies, before any division by their sum."""
        checks.check_inputs(frame0, frame1, t, self.takes_time)
        return list(self.plan(Batch(frame0, frame1, t)))

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "kernels" and isinstance(value, nn.Module):
            vars(self)[name] = value  # A subclass's own layer of this name, which the method would otherwise hide.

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
        columns = [x for _, x in points]

        def keep_columns(kernels: Sequence[Tensor], _rows: slice) -> Tensor:
            return torch.stack([kernel[0][:, :, columns] for kernel in kernels])

        plan = self.plan(Batch(frame0, frame1))
        kept = use_in_strips(keep_columns, plan, frame0.shape[2], self._kernel_rows(frame0))  # [4, K, H, points]
        found = []
        for index, (y, _) in enumerate(points):
            vertical, horizontal = kept[:, :, y, index].float().chunk(2)
            weights = vertical[:, :, None] * horizontal[:, None, :]
            if self.normalises_kernels:
                weights = weights / guarded_divisor(weights.sum())
            found.append(weights)
        return found

    def _kernel_rows(self, frame: Tensor) -> int:
        pixels = _CPU_STRIP_PIXELS if frame.device.type == "cpu" else _GPU_STRIP_PIXELS
        return self.strip_height(frame, pixels, _FEWEST_STRIP_ROWS)


def _apply_kernels(kernels: Sequence[Tensor], frames: Sequence[Tensor], strip_rows: int, **options: Any) -> Tensor:
    """`ops.synthesize`, in whichever of its forms suits these kernels."""
    if torch.compiler.is_exporting():
        return exportable.synthesize(frames, kernels[:2], kernels[2:], options["normalize"])
    if is_deferred(kernels) and kernels.fused_filter is not None:
        filtered = kernels.fused_filter(frames, **options)
        if filtered is not None:
            return filtered

    height = frames[0].shape[2]
    if height > strip_rows:
        frames = [frame.contiguous() for frame in frames]  # Once, and not for each strip.

    def filter_rows(strip: Sequence[Tensor], rows: slice) -> Tensor:
        return synthesize(frames, strip[:2], strip[2:], first_row=rows.start, **options)

    return use_in_strips(filter_rows, kernels, height, strip_rows)
