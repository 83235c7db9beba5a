"""The model: a network predicts four kernels per pixel, and the operator applies them to two frames."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from sepconv_lab.architectures.sepconv.network import ImprovedNetwork
from sepconv_lab.architectures.sepconv.original_network import OriginalNetwork
from sepconv_lab.architectures.sepconv.released import RELEASES, convert_released
from sepconv_lab.nn.architecture import Time
from sepconv_lab.nn.kernel_architecture import KernelArchitecture
from sepconv_lab.nn.layers import HeadInit, doubling, initialise
from sepconv_lab.nn.model_config import ModelConfig
from sepconv_lab.nn.strips import Window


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
        initialise(self.network, self.network.head_outputs, head_init)  # type: ignore[arg-type]
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def analyse(self, frame0: Tensor, frame1: Tensor, *t: Tensor, window: Window | None = None) -> list[Tensor]:
        return self.network.kernels(self.network.features(frame0, frame1), window)

    @classmethod
    def from_released(cls, state: Mapping[str, Any]) -> tuple[ModelConfig, dict[str, Tensor]] | None:
        return convert_released(cls, state)

    # The rest gives the same frames as the base class, and skips work. A subclass's own `analyse` gets none of it.

    @property
    def _takes_windows(self) -> bool:
        return type(self).analyse is SepConv.analyse and not torch.compiler.is_exporting()

    def _window(self, rows: slice, width: int) -> Window:
        """Some rows of the frame, inside the padded one that the network sees."""
        return slice(rows.start + self.margin, rows.stop + self.margin), slice(self.margin, self.margin + width)

    def plan(self, frame0: Tensor, frame1: Tensor, t: Time, margin: int = 0) -> list[Tensor]:
        """The heads leave out the padding, whose kernels are never used."""
        if not self._takes_windows:
            return super().plan(frame0, frame1, t)
        window = self._window(slice(0, frame0.shape[2]), frame0.shape[3])
        return self.analyse(*self.preprocess(frame0, frame1, self.margin), window=window)

    def forward(self, frame0: Tensor, frame1: Tensor, t: Time = 0.5) -> Tensor:
        is_learning = torch.is_grad_enabled() and any(each.requires_grad for each in self.parameters())
        if is_learning or not self._takes_windows:
            return super().forward(frame0, frame1, t)
        self.check_inputs(frame0, frame1, t)
        frames = frame0.contiguous(), frame1.contiguous()
        return self.finished(self.apply_in_strips(frames, self._kernels_by_rows(frame0, frame1)), frames).to(
            frame0.dtype
        )

    def pixel_weights(self, frame0: Tensor, frame1: Tensor, points: Sequence[tuple[int, int]]) -> list[Tensor]:
        if not self._takes_windows:
            return super().pixel_weights(frame0, frame1, points)
        kernels_of = self._kernels_by_rows(frame0, frame1)
        return [self.weights_at(kernels_of(slice(y, y + 1)), 0, x) for y, x in points]

    def _kernels_by_rows(self, frame0: Tensor, frame1: Tensor) -> Callable[[slice], list[Tensor]]:
        features = self.network.features(*self.preprocess(frame0, frame1, self.margin))
        return lambda rows: self.network.kernels(features, self._window(rows, frame0.shape[3]))

    def compile_network(self) -> None:
        """`torch.compile` the network's two halves, leaving the loop over strips outside."""
        for name in ("features", "kernels"):
            setattr(self.network, name, torch.compile(getattr(self.network, name)))
