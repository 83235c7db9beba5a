"""The model: a network predicts four kernels per pixel, and the operator applies them to two frames."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sepconv_lab.errors import InputError
from sepconv_lab.limits import check_frame_size
from sepconv_lab.models.delayed_padding import network_margin, pad_for_network
from sepconv_lab.models.input_norm import normalise_inputs
from sepconv_lab.models.layers import initialise
from sepconv_lab.models.network import ImprovedNetwork
from sepconv_lab.models.original_network import OriginalNetwork
from sepconv_lab.models.settings import HeadInit, ModelSettings
from sepconv_lab.ops import synthesize

# Pixels whose kernels exist at one time. A CPU gains from staying near its cache, a GPU from large launches.
_CPU_STRIP_PIXELS, _GPU_STRIP_PIXELS = 1 << 16, 1 << 20
_FEWEST_STRIP_ROWS = 64  # Each strip computes a few rows of its neighbours again.


class Interpolator(nn.Module):
    """`model(frame0, frame1)` is the frame halfway between two [B, 3, H, W] RGB frames in 0..1.

    Further channels, such as alpha, are filtered by the same kernels and never seen by the network.
    """

    def __init__(self, settings: ModelSettings, backend: str = "auto", head_init: HeadInit = "centre") -> None:
        super().__init__()
        self.settings, self.backend = settings, backend
        self.strip_rows: int | None = None  # None chooses by device.
        self.network = (ImprovedNetwork if settings.network else OriginalNetwork)(settings.width, settings.kernel_size)
        initialise(self.network, self.network.head_outputs, head_init)  # type: ignore[arg-type]
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        features = self.features(frame0, frame1)
        frames = frame0.contiguous(), frame1.contiguous()
        height, width = frame0.shape[2:]
        step = height if features.requires_grad else self._strip_rows(frame0)
        strips = []
        for first in range(0, height, step):
            kernels = self.kernels(features, slice(first, min(first + step, height)), width)
            strips.append(self.apply_kernels(frames, kernels, first))
        return strips[0] if len(strips) == 1 else torch.cat(strips, 2)

    def features(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        _check_frames(frame0, frame1)
        settings, dtype = self.settings, next(self.parameters()).dtype
        multiple = settings.size_multiple or self.network.size_multiple
        frame0, frame1 = (pad_for_network(each[:, :3], network_margin(settings), multiple) for each in (frame0, frame1))
        if settings.input_norm:
            frame0, frame1 = normalise_inputs(frame0, frame1, settings.input_norm_mode)
        return self.network.features(frame0.to(dtype), frame1.to(dtype))

    def kernels(self, features: Tensor, rows: slice, width: int) -> list[Tensor]:
        """Vertical kernels of both frames, then horizontal ones, each [B, K, rows, W]."""
        margin = network_margin(self.settings)
        kernels = self.network.kernels(features, slice(rows.start + margin, rows.stop + margin))
        return [each if each.shape[3] == width else each[..., margin : margin + width] for each in kernels]

    def apply_kernels(
        self, frames: Sequence[Tensor], kernels: Sequence[Tensor], first_row: int = 0, kahan: bool = True
    ) -> Tensor:
        return synthesize(
            frames,
            kernels[:2],
            kernels[2:],
            normalize=self.settings.kernel_norm,
            first_row=first_row,
            backend=self.backend,
            kahan=kahan and self.network.kahan,
        )

    def compile_network(self) -> None:
        """`torch.compile` the network's two halves, leaving the loop over strips outside."""
        for name in ("features", "kernels"):
            setattr(self.network, name, torch.compile(getattr(self.network, name)))

    def _strip_rows(self, frame: Tensor) -> int:
        pixels = _CPU_STRIP_PIXELS if frame.device.type == "cpu" else _GPU_STRIP_PIXELS
        return self.strip_rows or max(_FEWEST_STRIP_ROWS, pixels // max(len(frame) * frame.shape[3], 1) // 32 * 32)


def _check_frames(frame0: Tensor, frame1: Tensor) -> None:
    if frame0.shape != frame1.shape:
        raise InputError(f"the frames differ in shape: {tuple(frame0.shape)} and {tuple(frame1.shape)}")
    if frame0.ndim != 4 or frame0.shape[1] < 3 or 0 in frame0.shape[2:]:
        raise InputError(f"frames must be [B, 3, H, W], not {tuple(frame0.shape)}")
    if not (frame0.is_floating_point() and frame1.is_floating_point()):
        raise InputError(f"frames must be floats in 0..1, not {frame0.dtype} and {frame1.dtype}")
    check_frame_size(frame0.shape[3], frame0.shape[2], "a frame")
