"""The scores as torchmetrics metrics, for validation and for benchmarks alike.

Each takes a prediction and its truth, [B, 3, H, W] in 0..1, and the bits to round them to.
torchmetrics' own PSNR and SSIM follow other protocols.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torchmetrics import Metric

from sepconv_lab.evaluation import protocol

__all__ = ["IE", "MAE", "PSNR", "SSIM"]


class _MeanOverImages(Metric):
    is_differentiable = False
    full_state_update = False
    score: Callable[[Tensor, Tensor], Tensor]
    total: Tensor
    count: Tensor

    def __init__(self, sync_on_compute: bool = True) -> None:
        super().__init__(sync_on_compute=sync_on_compute)
        self.add_state("total", torch.zeros((), dtype=torch.float64), "sum")
        self.add_state("count", torch.zeros((), dtype=torch.int64), "sum")

    def update(self, prediction: Tensor, truth: Tensor, bits: int = 8) -> None:
        device = protocol.scoring_device(prediction.device)
        scores = self.score(protocol.quantise(prediction, device, bits), protocol.quantise(truth, device, bits))
        self.total += scores.sum().to(self.total)
        self.count += len(truth)

    def compute(self) -> Tensor:
        return self.total / self.count


class PSNR(_MeanOverImages):
    score = staticmethod(protocol.psnr)
    higher_is_better = True


class SSIM(_MeanOverImages):
    score = staticmethod(protocol.ssim)
    higher_is_better = True


class IE(_MeanOverImages):
    score = staticmethod(protocol.interpolation_error)
    higher_is_better = False


class MAE(_MeanOverImages):
    score = staticmethod(protocol.absolute_error)
    higher_is_better = False


def usual_metrics() -> dict[str, Metric]:
    return {"psnr": PSNR(), "ssim": SSIM(), "ie": IE(), "mae": MAE()}
