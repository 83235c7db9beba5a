"""Methods with no weights, which every score is read against."""

from torch import Tensor


def blend(frame0: Tensor, frame1: Tensor) -> Tensor:
    return (frame0 + frame1) / 2


def repeat(frame0: Tensor, frame1: Tensor) -> Tensor:
    return frame0
