"""The scores as torchmetrics metrics. Each takes a prediction and its truth, [B, 3, H, W] in 0..1."""

import torch
from torch import Tensor
from torchmetrics import Metric

from sepconv_lab.evaluation.protocol import SCORES, quantise

__all__ = ["IE", "MAE", "PSNR", "SSIM"]


class _MeanOverImages(Metric):
    is_differentiable = False
    full_state_update = False
    score: str
    total: Tensor
    count: Tensor

    def __init__(self, sync_on_compute: bool = True) -> None:
        super().__init__(sync_on_compute=sync_on_compute)
        self.add_state("total", torch.zeros((), dtype=torch.float64), "sum")
        self.add_state("count", torch.zeros((), dtype=torch.int64), "sum")

    def update(self, prediction: Tensor, truth: Tensor) -> None:
        self.total += SCORES[self.score](quantise(prediction), quantise(truth)).sum().to(self.total.device)
        self.count += len(truth)

    def compute(self) -> Tensor:
        return self.total / self.count


class PSNR(_MeanOverImages):
    score, higher_is_better = "psnr", True


class SSIM(_MeanOverImages):
    score, higher_is_better = "ssim", True


class IE(_MeanOverImages):
    score, higher_is_better = "ie", False


class MAE(_MeanOverImages):
    score, higher_is_better = "mae", False
