"""Input normalisation (section 3.2): the network sees zero mean and unit deviation; kernels filter the raw frames."""

from collections.abc import Sequence
from typing import ClassVar, Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.technique import Technique
from sepconv_lab.utils.errors import InputError

Mode = Literal["joint_channel", "joint_global", "frame_channel", "frame_global"]

# Axes of [frame, B, C, H, W] that share their statistics. The paper uses the first, its released model the second.
_POOLED_AXES = {
    "joint_channel": (0, 3, 4),
    "joint_global": (0, 2, 3, 4),
    "frame_channel": (3, 4),
    "frame_global": (2, 3, 4),
}
_LEAST_WINDOW_VARIANCE = 1e-6  # A quarter of an 8-bit level, squared. Below that, a window's is only rounding.


class InputNorm(Technique):
    label = "input normalisation"
    section = "3.2"
    scoring_settings = ("window",)
    variants: ClassVar = {
        "mode": {
            "joint_channel": "both frames, per channel (the paper's)",
            "joint_global": "both frames, all channels (the released model's)",
            "frame_channel": "each frame, per channel",
            "frame_global": "each frame, all channels",
        }
    }

    def __init__(self, mode: Mode = "joint_channel", window: int | None = None) -> None:
        """With `window`, each pixel has the statistics of a square around it, as it had a crop's in training."""
        super().__init__()
        if window is not None and not 2 <= window <= 4096:
            raise InputError(f"input_norm.window={window}: should be from 2 to 4096")
        self.axes = _POOLED_AXES[mode]
        self.window = window

    @classmethod
    def obstacle(cls, architecture: type[Architecture]) -> str | None:
        if architecture.normalises_inputs:
            return "it normalises its inputs already"
        return None

    def prepare(self, frame0: Tensor, frame1: Tensor) -> tuple[Tensor, Tensor]:
        _, centred, deviation = self._statistics([frame0, frame1])
        normalised = centred / deviation
        return normalised[0], normalised[1]

    def finish(self, prediction: Tensor, frames: Sequence[Tensor], model: Architecture) -> Tensor:
        """A network that paints the frame itself paints it normalised."""
        if model.moves_pixels():
            return prediction
        mean, _, deviation = self._statistics([model.padded(frame) for frame in frames])
        mean = mean.mean(0)
        deviation = deviation.mean(0)
        if self.window is not None:
            mean = model.cropped(mean, prediction)
            deviation = model.cropped(deviation, prediction)
        return prediction * deviation + mean

    def _statistics(self, pair: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, the frames less that, and the deviation."""
        frames = torch.stack(pair).contiguous()
        mean = _mean(frames, self.axes)
        centred = frames - mean
        if self.window is None:
            # The floor keeps the root's gradient finite on flat frames.
            variance = _mean(centred.square(), self.axes).clamp_min(1e-30)
            return mean, centred, variance.sqrt() + 1e-7

        # From the centred frames, so that the difference of squares loses fewer digits.
        shift = _window_mean(centred, self.axes, self.window)
        variance = _window_mean(centred.square(), self.axes, self.window) - shift.square()
        return mean + shift, centred - shift, variance.clamp_min(_LEAST_WINDOW_VARIANCE).sqrt()


def _mean(values: Tensor, axes: tuple[int, ...]) -> Tensor:
    if not torch.compiler.is_exporting():
        return values.mean(axes, keepdim=True)
    for axis in reversed(axes):  # Other runtimes add up in one long run, which loses digits.
        values = values.mean(axis, keepdim=True)
    return values


def _window_mean(values: Tensor, axes: tuple[int, ...], window: int) -> Tensor:
    """Over the pixels within half a window of each pixel, as far as the frame goes."""
    for axis in axes[:-2]:
        values = values.mean(axis, keepdim=True)
    reach = window // 2
    planes = values.flatten(0, 1)
    planes = F.avg_pool2d(planes, (2 * reach + 1, 1), stride=1, padding=(reach, 0), count_include_pad=False)
    planes = F.avg_pool2d(planes, (1, 2 * reach + 1), stride=1, padding=(0, reach), count_include_pad=False)
    return planes.view_as(values)
