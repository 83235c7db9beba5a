"""A metric beside the usual four: one of `metrics=`."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sepconv_lab.ops.precision import full_precision
from sepconv_lab.utils.errors import InputError


@dataclass(frozen=True)
class ExtraMetric:
    score: Callable[[Tensor, Tensor], Tensor | float]  # Of a prediction and its truth, [1, 3, H, W] in 0..1.
    identity: str
    higher_is_better: bool

    def __call__(self, predicted: Tensor, truth: Tensor) -> float:
        """From whole levels in 0..255."""
        if isinstance(self.score, torch.nn.Module):
            self.score.to(truth.device).eval()
        with torch.no_grad(), full_precision(truth.device):
            value = torch.as_tensor(self.score(predicted / 255, truth / 255))
        if value.numel() != 1:
            raise InputError(f"a metric must return one number for an image, not {tuple(value.shape)}")
        if not value.isfinite():
            raise InputError(f"a metric returned {value.item()}")
        return float(value.item())
