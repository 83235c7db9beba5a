"""The scores as torchmetrics metrics, for validation and for benchmarks alike.

Each takes a prediction and its truth, [B, 3, H, W], and the bits to round them to. Floats are in 0..1, and integers
are levels. torchmetrics' own PSNR and SSIM follow other protocols.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torchmetrics import Metric

from sepconv_lab.evaluation import protocol
from sepconv_lab.utils.errors import InputError

__all__ = ["IE", "MAE", "PSNR", "SSIM"]


class _MeanOverImages(Metric):
    is_differentiable = False
    full_state_update = False
    score: Callable[[Tensor, Tensor], Tensor]
    count: Tensor

    def __init__(self, sync_on_compute: bool = True) -> None:
        super().__init__(sync_on_compute=sync_on_compute)
        # A `MetricCollection` merges metrics whose states have the same names and, after one batch, the same values.
        self.total = f"total_{type(self).__name__.lower()}"
        self.add_state(self.total, torch.zeros((), dtype=torch.float64), "sum")
        self.add_state("count", torch.zeros((), dtype=torch.int64), "sum")

    def update(self, prediction: Tensor, truth: Tensor, bits: int | None = None) -> None:
        bits = bits or (16 if truth.dtype == torch.uint16 else 8)
        prediction = _as_floats(prediction, bits)
        truth = _as_floats(truth, bits)
        _check_range(truth, bits)

        device = protocol.scoring_device(prediction.device)
        scores = self.score(protocol.quantise(prediction, device, bits), protocol.quantise(truth, device, bits))
        total = getattr(self, self.total)
        total += scores.sum().to(total)
        self.count += len(truth)

    def compute(self) -> Tensor:
        return getattr(self, self.total) / self.count


def _as_floats(frames: Tensor, bits: int) -> Tensor:
    if frames.is_floating_point():
        return frames
    depth = {torch.uint8: 8, torch.uint16: 16}.get(frames.dtype, bits)
    return frames.float() / (2**depth - 1)


def _check_range(truth: Tensor, bits: int) -> None:
    """A prediction is clipped, but a truth that needs clipping is on another scale."""
    half_a_level = 0.5 / (2**bits - 1)
    low, high = truth.aminmax()
    if low < -half_a_level or high > 1 + half_a_level:
        raise InputError(f"the truth spans {low:.4g} to {high:.4g} of white: give floats in 0..1, or uint8 or uint16")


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
