"""Contextual training (section 3.5): the predicted kernels must also carry the inputs' VGG features to the truth's.

Unlike a perceptual loss, no feature is ever taken from the prediction.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sepconv_lab.models.interpolator import Interpolator
from sepconv_lab.models.vgg import VggFeatures


class ContextualLoss(nn.Module):
    """The features' part of one L1 norm over all 67 channels, on the scale of the colours' mean error."""

    def __init__(self, vgg_weights: dict[str, Tensor], weight: float) -> None:
        super().__init__()
        self.vgg, self.weight = VggFeatures(vgg_weights), weight

    def forward(self, model: Interpolator, kernels: Sequence[Tensor], triplet: Sequence[Tensor]) -> Tensor:
        with torch.no_grad():
            first, truth, last = (self.vgg(frames).float().contiguous() for frames in triplet)
        # Without Kahan's sum, which a loss does not need, a GPU can filter these on its tensor cores.
        filtered = model.apply_kernels((first, last), kernels, kahan=False)
        return F.l1_loss(filtered, truth) * (self.weight * truth.shape[1] / 3)
