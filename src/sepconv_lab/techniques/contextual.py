"""Contextual training (section 3.5): the predicted kernels must also carry the inputs' VGG features to the truth's.

Unlike a perceptual loss, no feature is ever taken from the prediction.
"""

from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.backbones.pretrained import weights_digest
from sepconv_lab.backbones.vgg import VggFeatures, load_vgg_weights
from sepconv_lab.errors import InputError
from sepconv_lab.nn.architecture import Architecture, Attempt
from sepconv_lab.nn.technique import Technique


class Contextual(Technique):
    label, section = "contextual training", "3.5"

    def __init__(self, weight: float = 0.1, vgg_weights: Path | None = None) -> None:
        super().__init__()
        if weight < 0:
            raise InputError(f"contextual.weight={weight}: should be 0 or more")
        weights = load_vgg_weights(vgg_weights)
        self.vgg, self.vgg_digest, self.weight = VggFeatures(weights), weights_digest(weights), weight

    @classmethod
    def obstacle(cls, architecture: type[Architecture]) -> str | None:
        return None if architecture.moves_pixels() else "it paints the frame itself, and so cannot carry features"

    def identity(self) -> dict[str, Any]:
        return {"weight": self.weight, "vgg": self.vgg_digest}

    def loss(self, attempt: Attempt, truth: Tensor) -> Tensor:
        """The features' part of one L1 norm over all 67 channels, on the scale of the colours' mean error."""
        with torch.no_grad():
            triplet = attempt.frames[0], truth, attempt.frames[1]
            first, wanted, last = (self.vgg(frames).float() for frames in triplet)
            if truth.is_cpu:  # Its kernels read planes, and a GPU's take the features as they are.
                first, wanted, last = first.contiguous(), wanted.contiguous(), last.contiguous()
        return F.l1_loss(attempt.carry(first, last), wanted) * (self.weight * wanted.shape[1] / 3)
