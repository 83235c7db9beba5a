"""Input normalisation (section 3.2): the network sees zero mean and unit deviation; kernels filter the raw frames."""

import torch
from torch import Tensor

from sepconv_lab.models.settings import InputNormMode

# Axes of [frame, B, C, H, W] that share their statistics. The paper uses the first, its released model the second.
_POOLED_AXES = {
    "joint_channel": (0, 3, 4),
    "joint_global": (0, 2, 3, 4),
    "frame_channel": (3, 4),
    "frame_global": (2, 3, 4),
}


def normalise_inputs(frame0: Tensor, frame1: Tensor, mode: InputNormMode) -> tuple[Tensor, Tensor]:
    frames, axes = torch.stack([frame0, frame1]).contiguous(), _POOLED_AXES[mode]
    centred = frames - _mean(frames, axes)
    # The floor keeps the root's gradient finite on flat frames.
    deviation = _mean(centred.square(), axes).clamp_min(1e-30).sqrt()
    normalised = centred / (deviation + 1e-7)
    return normalised[0], normalised[1]


def _mean(values: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Exported, it goes an axis at a time: other runtimes add up in one long run, which loses digits."""
    for group in [(axis,) for axis in reversed(axes)] if torch.compiler.is_exporting() else [axes]:
        values = values.mean(group, keepdim=True)
    return values
