"""Finds the tiles that hold still text or lines, and their colour.

An overlay is what both frames have at a pixel, and the other frame lacks where the backdrop has gone. Something that
the camera follows looks like that too, but it changes in ways that the passing backdrop does not account for.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.architectures.crisp.scene import Scene
from sepconv_lab.architectures.swift.tiles import NOISE, SIDE, Tiles, blurred, dot, size
from sepconv_lab.ops.cellwise import Maps, cellwise

# Chosen by `benchmarks/footage.py overlays`. Colours are in 0..1.
_FAINTEST_HINT, _LEAST_HINT = 0.02, 0.3  # In a pixel, and summed over a tile.
_FAINTEST = 0.05
_MOST_DISAGREEMENT = 0.25  # Between two estimates of the backdrop's motion, beside its speed.
_FEWEST_PIXELS, _LEAST_FITTING_SHARE = 6, 0.6  # In a tile.
_SAMPLING_STRIDE, _LEAST_FITTING_SHARE_OF_A_SAMPLE = 7, 0.4  # That stride meets every row and every column.
# Beside the overlay's own strength.
_MOST_MISFIT, _MOST_USUAL_ERROR, _LEAST_THINNESS = 0.1, 0.05, 0.4


def find_overlays(frames: Tensor, scene: Scene, surroundings: Tensor) -> tuple[Tiles, Tensor] | None:
    """In [2, 3, H, W] frames, of which `scene` may be a reduced form. The colours are [3, tiles, 1].

    `surroundings` is `Estimate.backdrop`.
    """
    height, width = frames.shape[2:]
    hints = _hints(scene, surroundings, height, width)

    def plausible_among(suspects: Tensor) -> Tensor:
        tiles = Tiles(suspects, height, width, scene.backdrop, _SAMPLING_STRIDE)
        sample = _evidence(tiles, frames)
        is_plausible = _total(sample.fitting) > _LEAST_FITTING_SHARE_OF_A_SAMPLE * _total(sample.weight)
        return _in_company(tiles.spread(is_plausible.float()))[0] > 0

    def votes_among(suspects: Tensor) -> Tensor:
        tiles = Tiles(suspects, height, width, scene.backdrop)
        return _in_company(tiles.spread(_colour_votes(_evidence(tiles, frames))))

    # Each look is closer than the last, and most footage passes none or only the first.
    suspects = hints[0] > _LEAST_HINT
    if not suspects.any():
        return None
    suspects = plausible_among(suspects)
    if not suspects.any():
        return None
    votes = votes_among(suspects)
    if not votes.any():
        return None
    # A frame with one overlay often has fainter ones, which are now worth a look.
    is_suspect = hints[1] > _LEAST_HINT / 4
    votes = votes + votes_among(is_suspect | (_spread_around(votes)[3] > 0))
    # One that is too faint to show its colour takes the frame's usual one, and its marks are kept still regardless.
    votes = _spread_around(votes + 1e-6 * votes.mean((1, 2), keepdim=True) * is_suspect)
    tiles = Tiles(votes[3] > 0, height, width, scene.backdrop)
    votes = tiles.take(votes)
    return tiles, votes[:3] / votes[3:]


def _in_company(votes: Tensor) -> Tensor:
    """One tile alone is more often a gleam on something that the camera follows. The last channel is the weight."""
    voters_near = F.avg_pool2d((votes[-1:] > 0).float(), 3, 1, 1, divisor_override=1)
    return votes * (voters_near > 1)


def _spread_around(votes: Tensor) -> Tensor:
    """The next tiles hold an overlay's faint ends and its ghosts. Words have gaps, so it reaches further sideways."""
    votes = votes + 0.9 * F.avg_pool2d(votes, 3, 1, 1)
    return votes + 0.01 * F.avg_pool2d(votes, (1, 3), 1, (0, 1))


def _hints(scene: Scene, surroundings: Tensor, height: int, width: int) -> Tensor:
    """[2, rows, columns] for the tiles, of plain overlays and of faint ones. It spares most footage a closer look."""
    faintest = _FAINTEST_HINT / (width // scene.layer.shape[3])
    limits = torch.full_like(scene.backdrop[:, :1, None], faintest)
    motions = scene.backdrop[:, :, None], surroundings[:, :, None]
    by_cell = cellwise(_hints_of_a_cell, scene.layer[:, :3], scene.change, limits, *motions)
    by_tile = F.adaptive_avg_pool2d(by_cell[0], (-(-height // SIDE), -(-width // SIDE)))
    return by_tile[:2] * (by_tile[2] > 0)


def _hints_of_a_cell(layer: Maps, change: Maps, faintest: Maps, backdrop: Maps, surroundings: Maps) -> list[Tensor]:
    """Both hints, and a value that is positive where all that is near moves as one."""
    still = _length(layer) * (1 / 3) - change[0] * 0.5
    hints = []
    for share in (1, 0.25):
        excess = (still - faintest[0] * share).clamp_min(0)
        hints.append(excess.sum(1, keepdim=True) * (SIDE**2 / 4))  # As if a whole tile were like these four pixels.
    # The scene takes the motion from where things change. Beside a figure on a still ground, that is the figure's.
    disagreement = _length([ours - theirs for ours, theirs in zip(backdrop, surroundings, strict=True)])
    return [*hints, _MOST_DISAGREEMENT * _length(backdrop) - disagreement]


def _length(channels: Maps) -> Tensor:
    """The L1 norm."""
    total = channels[0].abs()
    for channel in channels[1:]:
        total = total + channel.abs()
    return total


class _Evidence(NamedTuple):
    """For each pixel of some tiles."""

    extras: Tensor  # What each frame has, beside the other's backdrop.
    in_both: Tensor
    strength: Tensor
    colour: Tensor
    weight: Tensor
    fitting: Tensor  # The weight, where the pixel changes as an overlay's would.


def _evidence(tiles: Tiles, frames: Tensor) -> _Evidence:
    own, behind = tiles.read(frames), tiles.in_the_other(frames)
    extras = own - behind
    in_both = extras[0].maximum(extras[1].clamp_max(0)).minimum(extras[1].clamp_min(0))
    strength = size(in_both) * tiles.stays_inside.all(0)
    extra, backdrop = extras.mean(0), behind.mean(0)

    # How much of the backdrop's change shows through. Where it has none, the colour is taken to be as strong as can be.
    change, passing = own[1] - own[0], behind[1] - behind[0]
    room = torch.where(in_both > 0, 1 - backdrop, backdrop).clamp_min(0) + NOISE
    least_cover = (extra.abs() / room).amax(0, keepdim=True).clamp(0.01, 1)
    doubt = 3 * NOISE**2
    clearness = ((dot(change, passing) + doubt * (1 - least_cover)) / (dot(passing, passing) + doubt)).clamp(0, 0.9)

    weight = (strength - _FAINTEST).clamp_min(0)
    fitting = weight * (size(change - clearness * passing) < _MOST_MISFIT * strength)
    colour = (backdrop + extra / (1 - clearness)).clamp(0, 1)
    return _Evidence(extras, in_both, strength, colour, weight, fitting)


def _colour_votes(evidence: _Evidence) -> Tensor:
    """[4, tiles, 1]: the weighted sum of an overlay's colours, and the weight, which is 0 where there is none."""
    extras, in_both, strength, colour, weight, fitting = evidence
    is_overlay = _total(fitting > 0) >= _FEWEST_PIXELS
    is_overlay &= _total(fitting) > _LEAST_FITTING_SHARE * _total(weight)
    # A gap between two strokes looks like a stroke of the opposite colour.
    fitting = fitting * (dot(in_both, _total(in_both * fitting)) > 0)
    usual_strength = _total(fitting * strength) / (_total(fitting) + 1e-9)
    is_explained = size(extras).amin(0) < _MOST_USUAL_ERROR * usual_strength
    is_overlay &= _total(is_explained) > SIDE**2 / 2
    is_overlay &= _total(fitting * blurred(strength)) < (1 - _LEAST_THINNESS) * _total(fitting * strength)
    return _total(torch.cat([colour * fitting, fitting])) * is_overlay


def _total(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)
