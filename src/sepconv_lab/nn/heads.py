"""A network's heads, which enlarge half-size features into maps of the frame's size, run on a window at a time."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from sepconv_lab.nn.deferred import Deferred, can_defer
from sepconv_lab.nn.upsampling import upsample, upsample_window
from sepconv_lab.nn.windows import Window, scaled_window, take, widened, window_at, window_size

Enlarge = Callable[[Tensor], Tensor]  # Bilinear upsampling to twice the size.
Heads = Callable[[Tensor, Enlarge], Sequence[Tensor]]


class HeadShape(NamedTuple):
    """What a window of the heads' output depends on. If an edit makes these too small, the strips notice."""

    align_corners: bool
    reach: int  # Of all of a head's layers, in half-size pixels.
    reach_after_enlarging: int  # Of its last layers, in pixels.


def deferred_heads(heads: Heads, features: Tensor, shape: HeadShape) -> Sequence[Tensor]:
    """`heads(features, upsample)`, deferred."""
    enlarge_whole = functools.partial(upsample, align_corners=shape.align_corners)
    if not can_defer():
        return heads(features, enlarge_whole)
    height, width = features.shape[2:]
    size = 2 * height, 2 * width

    def make(window: Window) -> Sequence[Tensor]:
        if window == window_at(0, 0, *size):
            return heads(features, enlarge_whole)
        source = widened(scaled_window(window, 0.5), shape.reach, height, width)
        needed = widened(window, shape.reach_after_enlarging, *size)

        def enlarge(part: Tensor) -> Tensor:
            if shape.align_corners:
                return upsample_window(part, (height, width), source, needed)
            return take(upsample(part), needed, scaled_window(source, 2))

        maps = []
        for made in heads(take(features, source), enlarge):
            used_enlarge = made.shape[2:] == window_size(needed)  # An edited head may upsample in its own way.
            held = needed if used_enlarge else scaled_window(source, 2)
            maps.append(take(made, window, held))
        return maps

    return Deferred(make, size, features.device)
