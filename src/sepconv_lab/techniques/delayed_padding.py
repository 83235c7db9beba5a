"""Delayed padding (section 3.1): borders are replicated when kernels are applied, not before the network."""

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.models.settings import ModelSettings


def network_margin(settings: ModelSettings) -> int:
    """Replicated pixels that the network sees on every side. Their kernels are never used."""
    margin = 0 if settings.delayed_padding else settings.kernel_size // 2
    return margin + margin % 2 if settings.motion_prior else margin  # The prior works on cells of 2x2 pixels.


def pad_for_network(frame: Tensor, margin: int, size_multiple: int) -> Tensor:
    bottom, right = (margin + -(size + 2 * margin) % size_multiple for size in frame.shape[2:])
    is_needed = torch.compiler.is_exporting() or bottom or right  # An exported graph must serve every size.
    return F.pad(frame, (margin, right, margin, bottom), mode="replicate") if is_needed else frame
