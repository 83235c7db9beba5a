"""Any method at any time, for benchmarks and figures."""

from fractions import Fraction

import torch
from torch import Tensor

from sepconv_lab.inference.ensemble import Method
from sepconv_lab.inference.recursion import RecursiveInterpolator

_TOLERANCE = Fraction(1, 64)


def at_time(method: Method, first: Tensor, last: Tensor, t: float) -> tuple[Method, Tensor, Tensor, float | None]:
    """The arguments of `Ensemble.predict`. A method that makes only midpoints halves its way there."""
    if t == 0.5:
        return method, first, last, None
    if getattr(method, "takes_time", False) and not getattr(method, "only_midpoints", False):
        return method, first, last, t

    def halved(firsts: Tensor, lasts: Tensor, times: Tensor) -> Tensor:
        made = []
        for frame0, frame1, time in zip(firsts.split(1), lasts.split(1), times.tolist(), strict=True):
            made.append(RecursiveInterpolator(frame0, frame1, method).at(Fraction(time), _TOLERANCE))
        return torch.cat(made)

    return halved, first, last, t
