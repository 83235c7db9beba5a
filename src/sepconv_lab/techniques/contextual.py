"""Contextual training (section 3.5): the predicted kernels must also carry the inputs' VGG features to the truth's.

Unlike a perceptual loss, no feature is ever taken from the prediction.
"""

from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.backbones.pretrained import weights_digest
from sepconv_lab.nn.backbones.vgg import VggFeatures, load_vgg_weights
from sepconv_lab.nn.batch import ModelOutput
from sepconv_lab.nn.technique import Technique
from sepconv_lab.utils.errors import InputError


class Contextual(Technique):
    label = "contextual training"
    section = "3.5"

    def __init__(self, weight: float = 0.1, vgg_weights: Path | None = None) -> None:
        super().__init__()
        if weight < 0:
            raise InputError(f"contextual.weight={weight}: should be 0 or more")
        weights = load_vgg_weights(vgg_weights)
        self.vgg = VggFeatures(weights)
        self.vgg_digest = weights_digest(weights)
        self.weight = weight

    @classmethod
    def obstacle(cls, architecture: type[Architecture]) -> str | None:
        if not architecture.moves_pixels():
            return "it paints the frame itself, and so cannot carry features"
        return None

    def identity(self) -> dict[str, Any]:
        return {"weight": self.weight, "vgg": self.vgg_digest}

    def loss(self, output: ModelOutput, truth: Tensor) -> Tensor:
        """The features' part of one L1 norm over all 67 channels, on the scale of the colours' mean error."""
        first = self._features(output.frames[0])
        last = self._features(output.frames[1])
        wanted = self._features(truth)
        channels_per_colour = wanted.shape[1] / 3
        return F.l1_loss(output.carry(first, last), wanted) * (self.weight * channels_per_colour)

    @torch.no_grad()
    def _features(self, frames: Tensor) -> Tensor:
        features = self.vgg(frames).float()
        if features.is_cpu:  # Its kernels read planes, and a GPU's take the features as they are.
            return features.contiguous()
        return features
