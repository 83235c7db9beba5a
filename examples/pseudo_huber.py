"""A loss: L1, rounded off near zero."""

from torch import Tensor


def pseudo_huber(prediction: Tensor, truth: Tensor, epsilon: float = 1e-3) -> Tensor:
    return ((prediction - truth).square() + epsilon**2).sqrt().mean() - epsilon
