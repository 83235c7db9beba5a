"""Tells a model that has found motion from one that still blends, with no benchmark's help."""

import torch
from torch import Tensor

from sepconv_lab.data.synthetic import HELD_OUT_TEXTURES
from sepconv_lab.data.synthetic.textures import atlas
from sepconv_lab.evaluation.protocol import psnr, quantise
from sepconv_lab.inference.baselines import blend
from sepconv_lab.inference.ensemble import Method

_SIDE = 64
_RIM = 8
_HALF_STEPS = ((0, 2), (2, 0), (0, -2), (-2, 0), (1, 1), (-1, 1), (2, -1), (-1, -2))  # In pixels.


def slow_pans() -> Tensor:
    """[pan, 3 frames, 3, H, W]."""
    texture = atlas(HELD_OUT_TEXTURES)[0, :3].clamp(0, 1)
    pans = []
    for index, (down, across) in enumerate(_HALF_STEPS):
        frames = []
        for step in (-1, 0, 1):
            top = 96 + 256 * (index % 6) + step * down
            left = 96 + 256 * (index // 2) + step * across
            frames.append(texture[:, top : top + _SIDE, left : left + _SIDE])
        pans.append(torch.stack(frames))
    return torch.stack(pans)


@torch.no_grad()
def motion_gain(method: Method, device: torch.device) -> float:
    """Its PSNR above blending's, on pans of 3 or 4 pixels."""
    first, truth, last = slow_pans().unbind(1)
    own = psnr(_inside(method(first.to(device), last.to(device))), _inside(truth))
    blended = psnr(_inside(blend(first, last)), _inside(truth))
    return (own - blended).nan_to_num(0).mean().item()


def _inside(frames: Tensor) -> Tensor:
    return quantise(frames)[..., _RIM:-_RIM, _RIM:-_RIM]
