"""Curved paths: how far from the straight, steady path a cell is, by the motion before and after its pair.

This is the cubic through four frames, where quadratic interpolation (Xu et al., 2019) takes a parabola through three.
"""

import torch
from torch import Tensor

from sepconv_lab.motion.grids import look_up, smooth, to_cells
from sepconv_lab.nn.neighbours import PairFlows
from sepconv_lab.ops.warp import resize

_DOUBT = 2.0  # Pixels by which a flow and its return may miss each other, before it counts an eighth.
_LEAST_TRUST = 1e-3
_ERRATIC = 0.35  # Times the change in acceleration over the speed: where that is 1, a path bends half as much.
_REPEAT = 0.1  # A neighbour that moves by less than this share of the pair's motion is taken for a repeated frame.


def _length(vectors: Tensor) -> Tensor:
    return torch.hypot(vectors[..., :1, :, :], vectors[..., 1:, :, :])


def _from_other(maps: Tensor, flows: Tensor) -> Tensor:
    """What the other frame's [B, 2 frames, C, h, w] maps hold where each cell of 4 pixels goes."""
    height, width = flows.shape[3:]
    return look_up(maps.flip(1).flatten(0, 1), flows.flatten(0, 1) / 2, (2 * height, 2 * width)).view_as(maps)


class Paths:
    @torch.no_grad()
    def __init__(self, around: PairFlows) -> None:
        self.spans, self.cells = around.spans, around.own.shape[3:]
        # A neighbour that is missing stands still, like a repeated frame.
        pairs = [torch.zeros_like(around.own) if each is None else each for each in (around.before, around.after)]
        flows = to_cells(torch.cat([around.own, *pairs]))  # On cells of 4 pixels.
        misses, speeds = _length(flows + _from_other(flows, flows)), _length(flows)  # How far each fails to come back.
        own, before, after = torch.cat([flows, misses, speeds], 2).chunk(3)
        own, own_misses, own_speeds = own.split([2, 1, 1], 2)
        outwards, misses, speeds = torch.stack([before[:, 1], after[:, 0]], 1).split([2, 1, 1], 2)
        spans = torch.linspace(*self.spans, 2, device=own.device).view(2, 1, 1, 1)
        trust = (((misses + own_misses) / _DOUBT).square() + 1).pow(-3)
        trust *= speeds.mean((3, 4), keepdim=True) > _REPEAT * spans * own_speeds.mean((3, 4), keepdim=True)
        found = own.addcdiv(outwards, spans) / ((1 + spans) / 2)
        sums = smooth(torch.cat([found * trust, trust], 2), 1)
        accelerations = sums[:, :, :2] / (sums[:, :, 2:] + _LEAST_TRUST)
        # The acceleration in the first frame and in the last, each on both frames' cells.
        other = _from_other(accelerations, own)
        first = torch.stack([accelerations[:, 0], other[:, 1]], 1)
        last = torch.stack([other[:, 0], accelerations[:, 1]], 1)
        # A jerk that is large for the speed is more likely a wrong estimate, or a shake that four frames cannot follow.
        calm = 1 / ((_ERRATIC * _length(last - first) / (own_speeds + 2)).square() + 1)
        self.first, self.last = first * calm, last * calm

    def path_offsets(self, t: Tensor) -> Tensor:
        """[B, 2 frames, 2, h, w], at times [B]."""
        t = t.view(-1, 1, 1, 1, 1)
        before, after = self.spans
        acceleration = torch.lerp(self.first, self.last, (t + before) / (1 + before + after))
        return resize((acceleration * (t * (t - 1) / 2)).flatten(0, 1), self.cells).unflatten(0, (-1, 2))
