"""The motion of a cell's wide surroundings, and what follows from comparing the cell's own with it.

Everything here is of one pair: frames are [2, 3, H, W], and flows [2 frames, 2, h, w].
"""

import functools
import operator

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.motion.grids import look_up, reached, replicate, smooth, to_cells
from sepconv_lab.ops.cellwise import Maps, cellwise
from sepconv_lab.ops.warp import resize

_SPACING, _SIDE = 8, 7  # The median is of 7x7 cells that are 8 apart, so it ignores things of up to about 60 pixels.
_APART = 3.0  # Pixels, between two motions that are not the same.
_SLOW, _FAST = 4.0, 16.0  # Pixels against the backdrop: from not at all in front of it, to surely.
_PATTERN = 0.1  # Contrast between neighbouring cells, summed over the colours.


def distance(first: Tensor, second: Tensor) -> Tensor:
    """Summed over the channels."""
    return cellwise(_distance, first[:, :, None], second[:, :, None])


def _distance(first: Maps, second: Maps) -> list[Tensor]:
    return [functools.reduce(operator.add, ((a - b).abs() for a, b in zip(first, second, strict=True)))]


def from_other(frames: Tensor, flows: Tensor) -> Tensor:
    """What each cell's flow finds in the other frame."""
    return look_up(frames, flows.flip(0), (frames.shape[2], frames.shape[3])).flip(0)


def _miss(flows: Tensor) -> Tensor:
    """By how many pixels each flow fails to come back."""
    return distance(flows, -look_up(flows.flip(0), flows, (2 * flows.shape[2], 2 * flows.shape[3])))


def backdrop_flow(flows: Tensor) -> Tensor:
    height, width = flows.shape[2:]
    sparse = F.interpolate(flows, (-(-height // _SPACING), -(-width // _SPACING)), mode="nearest-exact")
    sparse = F.pad(sparse, (_SIDE // 2,) * 4, "reflect" if min(sparse.shape[2:]) > _SIDE // 2 else "replicate")
    return resize(sparse.unfold(2, _SIDE, 1).unfold(3, _SIDE, 1).flatten(4).median(4).values, (height, width))


def settle_patterns(frames: Tensor, flows: Tensor) -> Tensor:
    """A repeating pattern matches at several motions. Where the camera's is one of them, it is taken."""
    camera = flows[:, :, ::4, ::4].flatten(2).median(2).values[..., None, None].expand_as(flows).contiguous()
    if not (differs := distance(flows, camera) > _APART).any():
        return flows
    cells, (height, width) = to_cells(frames), frames.shape[2:]
    wide = replicate(cells, 1)
    contrast = smooth(distance(wide[..., 1:-1, 2:], cells) + distance(wide[..., 2:, 1:-1], cells), 1, 2, 3)
    x, y = reached(camera).split(1, 1)
    leaves = (x < 1) | (x > width - 1) | (y < 1) | (y > height - 1)
    error = smooth(distance(from_other(frames, camera), cells).masked_fill_(leaves, 0), 1, 2)
    doubtful = (smooth(differs.float(), 1) > 0) & (contrast > _PATTERN) & (error < 0.15 * contrast)
    if not (doubtful & differs).any():
        return flows
    flows = torch.where(doubtful & ~leaves, camera, flows)
    # Where the camera's motion leaves the frame it cannot be checked, but a false one is contradicted.
    return torch.where(doubtful & (_miss(flows) > 1), camera, flows)


def in_front(flows: Tensor, backdrop: Tensor) -> Tensor:
    """[2, 1, h, w] in 0..1: high for a motion that both frames agree on, and that differs from the backdrop's."""
    speed = distance(flows, backdrop)
    return ((speed - _SLOW) / (_FAST - _SLOW)).clamp_(0, 1) * (1 - _miss(flows) / (speed / 2 + 1)).clamp_min_(0)
