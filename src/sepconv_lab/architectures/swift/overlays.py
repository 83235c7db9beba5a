"""Still text and lines as a layer of their own: lifted off both frames, and laid over the frame made between them.

A frame is `(1 - cover) * backdrop + cover * colour`, where only the backdrop moves. What one frame has behind a pixel,
the other shows a step along the motion. Where the overlay covers that place too, the pixel's surroundings stand in.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.architectures.swift.tiles import NOISE, Tiles, blurred, dot, size

# Chosen by `benchmarks/footage.py overlays`. Colours are in 0..1.
_ROUNDS = 3
_UNCHANGED, _SAME_COLOUR = 0.008, 0.1
_TRUST_IN_SURROUNDINGS = 0.1  # Beside 1 for a place that the other frame shows clearly.
_MOST_MISFIT = 0.5  # Beside its difference from the backdrop.
_LEAST_COVER = 0.03  # Less is the error of the motion.


class Overlay(NamedTuple):
    """All but the first are on its tiles."""

    tiles: Tiles
    own: Tensor  # Of both frames, as are the backdrops.
    backdrops: Tensor
    clearness: Tensor
    leeway: Tensor  # How far a pixel may be from the plain blend.

    def lay_over(self, made: Tensor, t: float) -> Tensor:
        """Over [C, H, W]. A pixel is the blend of the frames, and what shows of the backdrop's departure from that."""
        departure = self.tiles.read(made) - torch.lerp(self.backdrops[0], self.backdrops[1], t)
        shown = (self.clearness * departure).clamp(-self.leeway, self.leeway)
        return self.tiles.put(made, torch.lerp(self.own[0], self.own[1], t) + shown)


class _Behind(NamedTuple):
    """Two opinions on each frame's backdrop."""

    surroundings: Tensor
    in_the_other: Tensor
    trust: Tensor  # In the second.


def lift(frames: Tensor, tiles: Tiles, colour: Tensor) -> tuple[Tensor, Overlay]:
    """The [2, C, H, W] frames without what `find_overlays` has found."""
    own = tiles.read(frames)
    change = size(own[1] - own[0])
    in_the_other = tiles.in_the_other(frames)
    is_of_the_colour = size(own[0, :3] - colour) < _SAME_COLOUR

    cover = (_cover(own, in_the_other, colour) * tiles.stays_inside).amax(0)
    is_opaque = (change < _UNCHANGED) & is_of_the_colour
    cover = cover.masked_fill(is_opaque, 1)
    seen = own
    canvas = F.pad(frames, (0, 0, 0, 0, 0, 1), value=1.0).contiguous()  # With a weight for each pixel.
    for _ in range(_ROUNDS):  # Each finds more of the pixels whose place in the other frame is covered too.
        behind = _behind(canvas, tiles, own, seen, cover, colour)
        votes = (_cover(own, behind.in_the_other, colour) * behind.trust).sum(0)
        votes += _TRUST_IN_SURROUNDINGS * _cover(own, behind.surroundings, colour).amin(0)
        cover = votes / (behind.trust.sum(0) + _TRUST_IN_SURROUNDINGS)
        cover = cover.masked_fill(is_opaque, 1)
        seen = _seen_through(own, cover, colour)

    share = behind.trust / (behind.trust + _TRUST_IN_SURROUNDINGS)
    hidden = torch.lerp(behind.surroundings, behind.in_the_other, share)
    is_covered = ((cover - _LEAST_COVER) * 20).clamp(0, 1)
    # A figure that moves by itself also differs from the backdrop, but its change is not the backdrop's.
    misfit = size(own[1] - own[0] - (1 - cover) * (hidden[1] - hidden[0]))
    strength = size(own - hidden).amin(0)
    is_covered *= is_opaque | (blurred(misfit * cover) < _MOST_MISFIT * blurred(strength * cover))
    backdrops = torch.lerp(own, torch.lerp(hidden, seen, (1 - cover) ** 2), is_covered)

    is_unexplained = (size(own - in_the_other) * tiles.stays_inside).amax(0) > NOISE
    leeway = _leeway(own, change, is_unexplained)
    return tiles.put(frames, backdrops), Overlay(tiles, own, backdrops, 1 - cover * is_covered, leeway)


def _leeway(own: Tensor, change: Tensor, is_unexplained: Tensor) -> Tensor:
    """A mark that does not change stays as it is, whatever its colour, and even if its cover was misjudged.

    Other pixels are free: the backdrop may be alike in both frames, and have something else there in between.
    """
    is_near_a_mark = blurred((is_unexplained & (change < _UNCHANGED)).float()) > 0.1
    stands_out = size(own - blurred(own)).amin(0) > 2 * NOISE
    is_mark = is_unexplained | (stands_out & is_near_a_mark)  # In dense text, one stroke can explain another.
    return (30 * change).masked_fill(~is_mark, torch.inf)


def _cover(own: Tensor, backdrop: Tensor, colour: Tensor) -> Tensor:
    """How far each frame is on the way from a backdrop to the colour."""
    way = colour - backdrop[:, :3]
    return (dot(own - backdrop, way) / (dot(way, way) + 3 * NOISE**2)).clamp(0, 1)


def _seen_through(own: Tensor, cover: Tensor, colour: Tensor) -> Tensor:
    """Further channels, such as alpha, have no known colour, and stay as they are."""
    seen = colour + (own[:, :3] - colour) / (1 - cover).clamp_min(0.3)
    return torch.cat([seen, own[:, 3:]], 1)


def _behind(canvas: Tensor, tiles: Tiles, own: Tensor, seen: Tensor, cover: Tensor, colour: Tensor) -> _Behind:
    weight = (1 - cover) ** 4 + 1e-9
    surroundings = blurred(blurred(own * weight)) / blurred(blurred(weight))
    weight = weight * (1 - _cover(own, surroundings, colour).amin(0))
    tiles.write(canvas, torch.cat([seen * weight, weight.expand(2, -1, -1, -1)], 1))
    found = tiles.in_the_other(canvas)
    weights = found[:, -1:]
    return _Behind(surroundings, found[:, :-1] / (weights + 1e-9), weights * tiles.stays_inside)
