"""The filter with which the motion prior samples between pixels, on every device."""

import functools

import torch
from torch import Tensor

TAPS = 6
PHASES = 64  # Places are rounded to this many in a pixel.
BORDER = 6  # Pixels repeated around an image, so that no tap needs a check.


@functools.cache
def lanczos_taps() -> Tensor:
    """[PHASES, TAPS]: the weights of the pixels from two before a place to three after it."""
    offsets = torch.arange(TAPS, device="cpu") - (TAPS // 2 - 1) - torch.arange(PHASES, device="cpu")[:, None] / PHASES
    taps = offsets.double().sinc() * (offsets.double() / (TAPS // 2)).sinc()
    return (taps / taps.sum(1, keepdim=True)).float()
