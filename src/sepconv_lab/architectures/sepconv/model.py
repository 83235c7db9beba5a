"""The model: a network predicts four kernels per pixel, and the operator applies them to two frames."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from sepconv_lab.architectures.sepconv.network import ImprovedNetwork
from sepconv_lab.architectures.sepconv.original_network import OriginalNetwork
from sepconv_lab.architectures.sepconv.released import RELEASES, convert_released
from sepconv_lab.models.architecture import Attempt, Blueprint, Time
from sepconv_lab.models.kernel_architecture import KernelArchitecture
from sepconv_lab.models.layers import HeadInit, doubling, initialise

# Pixels whose kernels exist at one time. A CPU gains from staying near its cache, a GPU from large launches.
_CPU_STRIP_PIXELS, _GPU_STRIP_PIXELS = 1 << 16, 1 << 20
_FEWEST_STRIP_ROWS = 64  # Each strip computes a few rows of its neighbours again.


class Look(NamedTuple):
    """The two frames that the kernels will filter, and what the kernels are made from."""

    frames: Sequence[Tensor]
    features: Any


class SepConv(KernelArchitecture):
    """The defaults are the model of 2017. A new setting's default must keep older checkpoints' behaviour."""

    name = "sepconv"
    builds_on_meta = True
    releases = RELEASES
    heads: ClassVar[int] = 4

    def __init__(
        self,
        width: int = 32,  # Channels at full resolution. They double at each level, up to `max_width`.
        kernel_size: int = 51,
        max_width: int | None = None,
        head_init: HeadInit = "centre",
        improved: bool = False,
        size_multiple: int | None = None,  # None is the least that the network needs.
    ) -> None:
        super().__init__()
        self.widths = doubling(width, max_width)
        self.network = (ImprovedNetwork if improved else OriginalNetwork)(self.widths, kernel_size, self.heads)
        self.kernel_size, self.kahan = kernel_size, self.network.kahan
        self.size_multiple = size_multiple or self.network.size_multiple
        self.strip_rows: int | None = None  # None chooses by device.
        initialise(self.network, self.network.head_outputs, head_init)  # type: ignore[arg-type]
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def analyse(self, frame0: Tensor, frame1: Tensor, *t: Tensor) -> list[Tensor]:
        return self.network.all_kernels(self.network.features(frame0, frame1))

    @classmethod
    def from_released(cls, state: Mapping[str, Any]) -> tuple[Blueprint, dict[str, Tensor]] | None:
        return convert_released(cls, state)

    # The rest gives the same frames strip by strip, so that no kernel ever exists for a whole large frame.

    @property
    def _is_analysed_as_written(self) -> bool:
        """A user's subclass may have an `analyse` of its own."""
        return type(self).analyse is SepConv.analyse

    def forward(self, frame0: Tensor, frame1: Tensor, t: Time = 0.5) -> Tensor:
        if not self._is_analysed_as_written:
            return super().forward(frame0, frame1, t)
        self.check_inputs(frame0, frame1, t)
        return self.render(self.look(frame0, frame1, t)).to(frame0.dtype)

    def attempt(self, frame0: Tensor, frame1: Tensor, t: Time = 0.5) -> Attempt:
        if not self._is_analysed_as_written or torch.compiler.is_exporting():
            return super().attempt(frame0, frame1, t)
        return self.attempt_from(self.look(frame0, frame1, t))

    def attempt_from(self, look: Look) -> Attempt:
        height, width = look.frames[0].shape[2:]
        return Attempt(self, self.kernels(look.features, slice(0, height), width), look.frames)

    def look(self, frame0: Tensor, frame1: Tensor, t: Time = 0.5) -> Look:
        return Look((frame0.contiguous(), frame1.contiguous()), self.features(frame0, frame1))

    def features(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        return self.network.features(*self.seen(frame0, frame1, self.margin))

    def kernels(self, features: Any, rows: slice, width: int) -> list[Tensor]:
        """Vertical kernels of both frames, then horizontal ones, each [B, K, rows, W]."""
        kernels = self.network.kernels(features, slice(rows.start + self.margin, rows.stop + self.margin))
        return [each if each.shape[3] == width else each[..., self.margin : self.margin + width] for each in kernels]

    def render(self, look: Look) -> Tensor:
        height, width = look.frames[0].shape[2:]
        step = height if look.features.requires_grad else self._strip_rows(look.frames[0])
        strips = []
        for first in range(0, height, step):
            kernels = self.kernels(look.features, slice(first, min(first + step, height)), width)
            strips.append(self.apply_kernels(look.frames, kernels, first))
        return self.finished(strips[0] if len(strips) == 1 else torch.cat(strips, 2), look.frames)

    def pixel_weights(self, frame0: Tensor, frame1: Tensor, points: Sequence[tuple[int, int]]) -> list[Tensor]:
        if not self._is_analysed_as_written:
            return super().pixel_weights(frame0, frame1, points)
        features = self.look(frame0, frame1).features
        return [self.weights_at(self.kernels(features, slice(y, y + 1), frame0.shape[3]), 0, x) for y, x in points]

    def compile_network(self) -> None:
        """`torch.compile` the network's two halves, leaving the loop over strips outside."""
        for name in ("features", "kernels"):
            setattr(self.network, name, torch.compile(getattr(self.network, name)))

    def _strip_rows(self, frame: Tensor) -> int:
        pixels = _CPU_STRIP_PIXELS if frame.device.type == "cpu" else _GPU_STRIP_PIXELS
        return self.strip_rows or max(_FEWEST_STRIP_ROWS, pixels // max(len(frame) * frame.shape[3], 1) // 32 * 32)
