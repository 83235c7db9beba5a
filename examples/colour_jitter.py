"""An augmentation of your own. It may draw from torch's, NumPy's or Python's global generator, and still resumes."""

import torch
from torch import Tensor


def colour_jitter(frames: Tensor, strength: float = 0.2) -> Tensor:
    """One crop's [frame, 3, H, W] in 0..1. All its frames get the same gain in each colour."""
    return (frames * (1 + strength * (2 * torch.rand(3, 1, 1) - 1))).clamp(0, 1)
