"""Tells a model that has found motion from one that still blends, with no benchmark's help."""

import torch
from torch import Tensor

from sepconv_lab.data.synthetic import HELD_OUT_TEXTURES
from sepconv_lab.data.textures import atlas
from sepconv_lab.evaluation.protocol import psnr, quantise
from sepconv_lab.inference.baselines import blend
from sepconv_lab.inference.ensemble import Method

# In dB. On these pans the best filter that ignores motion gains under 2, and one that follows it 8 or more.
LEAST_MOTION_GAIN = 4.0

_SIDE, _RIM = 64, 8
_HALF_STEPS = ((0, 2), (2, 0), (0, -2), (-2, 0), (1, 1), (-1, 1), (2, -1), (-1, -2))  # In pixels.


def slow_pans() -> Tensor:
    """[pan, 3 frames, 3, H, W]."""
    texture, pans = atlas(HELD_OUT_TEXTURES)[0, :3].clamp(0, 1), []
    for index, (dy, dx) in enumerate(_HALF_STEPS):
        top, left = 96 + 256 * (index % 6), 96 + 256 * (index // 2)
        pans.append(torch.stack([texture[:, top + n * dy :, left + n * dx :][:, :_SIDE, :_SIDE] for n in (-1, 0, 1)]))
    return torch.stack(pans)


@torch.no_grad()
def motion_gain(method: Method, device: torch.device) -> float:
    """Its PSNR above blending's, on pans of 3 or 4 pixels."""
    first, truth, last = slow_pans().unbind(1)
    predictions = method(first.to(device), last.to(device)), blend(first, last), truth
    own, blended, wanted = (quantise(each)[..., _RIM:-_RIM, _RIM:-_RIM] for each in predictions)
    return (psnr(own, wanted) - psnr(blended, wanted)).nan_to_num(0).mean().item()
