"""A network's heads, which enlarge half-size features into maps of the frame's size, run on a window of that."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from sepconv_lab.nn.upsampling import upsample, upsample_window
from sepconv_lab.nn.windows import Window, scaled_window, take, widened

Enlarge = Callable[[Tensor], Tensor]  # Bilinear upsampling to twice the size.
Heads = Callable[[Tensor, Enlarge], Sequence[Tensor]]


class HeadShape(NamedTuple):
    """What a window of the heads' output depends on."""

    align_corners: bool
    reach: int  # Of all of a head's layers, in half-size pixels.
    reach_after_enlarging: int  # Of its last layers, in pixels.


def heads_on_window(heads: Heads, features: Tensor, shape: HeadShape, window: Window) -> list[Tensor]:
    """Returns that window of each map of `heads(features, upsample)`, and computes little else."""
    height, width = features.shape[2:]
    source = widened(scaled_window(window, 0.5), shape.reach, height, width)
    needed = widened(window, shape.reach_after_enlarging, 2 * height, 2 * width)

    def enlarge(part: Tensor) -> Tensor:
        if shape.align_corners:
            return upsample_window(part, (height, width), source, needed)
        return take(upsample(part), needed, scaled_window(source, 2))

    return [take(made, window, needed) for made in heads(take(features, source), enlarge)]
