"""The model: a network predicts four kernels per pixel, and the operator applies them to two frames."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from sepconv_lab.architectures.sepconv.network import ImprovedNetwork
from sepconv_lab.architectures.sepconv.original_network import OriginalNetwork
from sepconv_lab.architectures.sepconv.released import RELEASES, convert_released
from sepconv_lab.checkpoints.model_config import ModelConfig
from sepconv_lab.nn import strips
from sepconv_lab.nn.batch import Batch
from sepconv_lab.nn.heads import heads_on_window
from sepconv_lab.nn.kernel_architecture import KernelArchitecture, pixels_of_kernels
from sepconv_lab.nn.layers import HeadInit, doubling, initialise
from sepconv_lab.nn.windows import window_at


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
        self.kernel_size = kernel_size
        network_class = ImprovedNetwork if improved else OriginalNetwork
        self.network = network_class(self.widths, kernel_size, self.heads)
        self.kahan = self.network.kahan
        self.size_multiple = size_multiple or self.network.size_multiple
        initialise(self.network, self.network.head_outputs, head_init)  # type: ignore[arg-type]
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def analyse(self, frame0: Tensor, frame1: Tensor, *t: Any) -> Sequence[Tensor]:
        """Both frames' vertical kernels, and then their horizontal ones."""
        features = self.network.features(frame0, frame1)
        return self.network.kernels(features)

    def kernels_inside_margin(self, batch: Batch) -> Sequence[Tensor] | None:
        is_compiled = torch.compiler.is_compiling() or "analyse" in vars(self)
        if not self.margin or is_compiled or not strips.is_unedited(self):
            return None
        features = self.network.features(*self.network_inputs(batch, self.margin))
        window = window_at(self.margin, self.margin, *batch.frame0.shape[2:])
        return heads_on_window(self.network.kernels, features, self.network.head_shape, window)

    def strip_pixels(self, device: torch.device) -> int:
        return pixels_of_kernels(device)

    def render_in_strips(self, batch: Batch, rows: int) -> Tensor:
        """At 4K the kernels would take 7 GB. The U-Net sees the whole frame, and the heads a strip at a time."""
        features = self.network.features(*self.network_inputs(batch, self.margin))

        def make_kernels(strip: slice) -> list[Tensor]:
            window = window_at(self.margin + strip.start, self.margin, strip.stop - strip.start, batch.frame0.shape[3])
            return heads_on_window(self.network.kernels, features, self.network.head_shape, window)

        return self.filter_in_strips(make_kernels, batch.frames, rows)

    @classmethod
    def from_released(cls, state: Mapping[str, Any]) -> tuple[ModelConfig, dict[str, Tensor]] | None:
        return convert_released(cls, state)
