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
    centred = frames - frames.mean(axes, keepdim=True)
    # The floor keeps the root's gradient finite on flat frames.
    deviation = centred.square().mean(axes, keepdim=True).clamp_min(1e-30).sqrt()
    normalised = centred / (deviation + 1e-7)
    return normalised[0], normalised[1]
