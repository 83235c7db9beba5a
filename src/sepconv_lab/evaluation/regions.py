"""PSNR of a frame's border and of its interior, which padding affects differently."""

from typing import Annotated

import torch
from annotated_types import Ge
from torch import Tensor

from sepconv_lab.evaluation.protocol import psnr, quantise
from sepconv_lab.utils.errors import InputError


def region_psnr(prediction: Tensor, truth: Tensor, interior: bool, width: Annotated[int, Ge(1)] = 16) -> Tensor:
    """The border is `width` pixels on every side, and the interior is the rest."""
    if 2 * width >= min(truth.shape[2:]):
        raise InputError(
            f"a border of {width} pixels leaves no interior in a frame of {truth.shape[3]}x{truth.shape[2]}"
        )
    is_inside = torch.zeros(truth.shape[2:], dtype=torch.bool, device="cpu")
    is_inside[width:-width, width:-width] = True
    region = is_inside == interior
    # Both are rounded to their own depth already, and every level of 8 bits is one of 16.
    return psnr(quantise(prediction, bits=16)[:, :, region, None], quantise(truth, bits=16)[:, :, region, None])
