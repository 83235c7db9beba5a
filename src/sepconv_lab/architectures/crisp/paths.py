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


def _mean_length(flows: Tensor) -> Tensor:
    return _length(flows).mean((2, 3), keepdim=True)


def _from_other(maps: Tensor, flows: Tensor) -> Tensor:
    """What the other frame's [B, 2 frames, C, h, w] maps hold where each cell of 4 pixels goes."""
    height, width = flows.shape[3:]
    return look_up(maps.flip(1).flatten(0, 1), flows.flatten(0, 1) / 2, (2 * height, 2 * width)).view_as(maps)


def _with_misses(pair_flow: Tensor) -> tuple[Tensor, Tensor]:
    """Its flows on cells of 4 pixels, and by how much each fails to come back."""
    flows = to_cells(pair_flow)
    return flows, _length(flows + _from_other(flows, flows))


class Paths:
    @torch.no_grad()
    def __init__(self, flows_around: PairFlows) -> None:
        self.spans, self.cells = flows_around.spans, flows_around.own.shape[3:]
        own, own_misses = _with_misses(flows_around.own)
        accelerations = torch.zeros_like(own)
        for frame, (pair_flow, span) in enumerate(
            zip((flows_around.before, flows_around.after), flows_around.spans, strict=True)
        ):
            if pair_flow is not None:
                outwards, misses = (each[:, 1 - frame] for each in _with_misses(pair_flow))
                trust = (((misses + own_misses[:, frame]) / _DOUBT).square() + 1).pow(-3)
                trust *= _mean_length(outwards) > _REPEAT * span * _mean_length(own[:, frame])
                found = (own[:, frame] + outwards / span) * (2 / (1 + span))
                sums = smooth(torch.cat([found * trust, trust], 1), 1)
                accelerations[:, frame] = sums[:, :2] / (sums[:, 2:] + _LEAST_TRUST)
        # The acceleration in the first frame and in the last, each on both frames' cells.
        other = _from_other(accelerations, own)
        first = torch.stack([accelerations[:, 0], other[:, 1]], 1)
        last = torch.stack([other[:, 0], accelerations[:, 1]], 1)
        # A jerk that is large for the speed is more likely a wrong estimate, or a shake that four frames cannot follow.
        calm = 1 / ((_ERRATIC * _length(last - first) / (_length(own) + 2)).square() + 1)
        self.first, self.last = first * calm, last * calm

    def path_offsets(self, t: Tensor) -> Tensor:
        """[B, 2 frames, 2, h, w], at times [B]."""
        t = t.view(-1, 1, 1, 1, 1)
        before, after = self.spans
        acceleration = torch.lerp(self.first, self.last, (t + before) / (1 + before + after))
        return resize((acceleration * (t * (t - 1) / 2)).flatten(0, 1), self.cells).unflatten(0, (-1, 2))
