"""Input normalisation (section 3.2): the network sees zero mean and unit deviation; kernels filter the raw frames."""

from collections.abc import Sequence
from typing import ClassVar, Literal

import torch
from torch import Tensor

from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.technique import Technique

Mode = Literal["joint_channel", "joint_global", "frame_channel", "frame_global"]

# Axes of [frame, B, C, H, W] that share their statistics. The paper uses the first, its released model the second.
_POOLED_AXES = {
    "joint_channel": (0, 3, 4),
    "joint_global": (0, 2, 3, 4),
    "frame_channel": (3, 4),
    "frame_global": (2, 3, 4),
}


class InputNorm(Technique):
    label, section = "input normalisation", "3.2"
    variants: ClassVar = {
        "mode": {
            "joint_channel": "both frames, per channel (the paper's)",
            "joint_global": "both frames, all channels (the released model's)",
            "frame_channel": "each frame, per channel",
            "frame_global": "each frame, all channels",
        }
    }

    def __init__(self, mode: Mode = "joint_channel") -> None:
        super().__init__()
        self.axes = _POOLED_AXES[mode]

    @classmethod
    def obstacle(cls, architecture: type[Architecture]) -> str | None:
        return "it normalises its inputs already" if architecture.normalises_inputs else None

    def prepare(self, frame0: Tensor, frame1: Tensor) -> tuple[Tensor, Tensor]:
        _, centred, deviation = self._statistics((frame0, frame1))
        normalised = centred / deviation
        return normalised[0], normalised[1]

    def finish(self, prediction: Tensor, frames: Sequence[Tensor], model: Architecture) -> Tensor:
        """A network that paints the frame itself paints it normalised."""
        if model.moves_pixels():
            return prediction
        mean, _, deviation = self._statistics([model.padded(each) for each in frames])
        return prediction * deviation.mean(0) + mean.mean(0)

    def _statistics(self, pair: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        frames = torch.stack(list(pair)).contiguous()
        centred = frames - (mean := _mean(frames, self.axes))
        # The floor keeps the root's gradient finite on flat frames.
        return mean, centred, _mean(centred.square(), self.axes).clamp_min(1e-30).sqrt() + 1e-7


def _mean(values: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Exported, it goes an axis at a time: other runtimes add up in one long run, which loses digits."""
    for group in [(axis,) for axis in reversed(axes)] if torch.compiler.is_exporting() else [axes]:
        values = values.mean(group, keepdim=True)
    return values
