"""Finds small things that move too far for a coarse-to-fine search: at the coarse levels they are not there.

The places that the motion explains worst are looked for exhaustively in the other frame. On real footage most of these
matches are accidents, so one is kept only if it looks like an object. Sizes are in cells, and motion in pixels.
Tensors have a first axis for the two frames, or for the matches that start in either.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.architectures.swift.backdrop import distance, from_other
from sepconv_lab.architectures.swift.fast_objects import SIDE, FastObject
from sepconv_lab.architectures.swift.wide_search import gains
from sepconv_lab.motion.grids import neighbourhoods, smooth, to_cells
from sepconv_lab.ops.cellwise import Maps, cellwise

_SEEDS, _MOST_OBJECTS = 6, 6
_PATCH, _REACH, _NEARBY = 8, 56, 4
_FAST = 12.0  # Against the backdrop. The ordinary search and the networks deal with anything slower.
_STRICTNESS = 1.5  # A match counts where it differs by less than the error that it replaces, divided by this.
_LEAST_ERROR, _MOST_ERROR, _NOISE = 0.15, 1.5, 0.04  # Summed over the colours.
_SMALLEST_AREA = 9


class _Surroundings(NamedTuple):
    """Windows around one end of each match, [N, C, SIDE, SIDE]."""

    colours: Tensor
    error: Tensor  # Along the estimated flow, or the backdrop's where the estimate is far from that.
    own_error: Tensor
    backdrop_error: Tensor
    behind: Tensor  # What the other frame shows, along the backdrop's flow.
    backdrop: Tensor
    inside: Tensor  # 1 in the frame.


def find_objects(frames: Tensor, flows: Tensor, backdrop: Tensor) -> list[FastObject]:
    """From [2, 3, H, W] frames on a CPU, with their flows and `backdrop_flow`. The surest comes first."""
    cells, behind = to_cells(frames), from_other(frames, backdrop)
    own_error, backdrop_error = distance(from_other(frames, flows), cells), distance(behind, cells)
    error = torch.where(distance(flows, backdrop) > _FAST, backdrop_error, own_error).clamp_max_(_MOST_ERROR)
    if not (seeds := _worst_places(error)).numel():
        return []
    travel = _search(torch.cat([cells * _STRICTNESS, error], 1), seeds)
    maps, centres = (
        torch.cat([error, own_error, backdrop_error, behind, backdrop, torch.ones_like(error)], 1),
        2.0 * seeds,
    )
    ends = _surroundings(frames, maps, centres), _surroundings(frames, maps, (centres + travel).flip(0), flipped=True)
    masks, sureness = _judge(*ends, travel.flatten(0, 1))
    kept: list[FastObject] = []
    for index in sureness.argsort(descending=True, stable=True)[: int((sureness > 0).sum())].tolist():
        frame, seed = divmod(index, seeds.shape[1])
        start, way, pan = centres[frame, seed], travel[frame, seed], ends[0].backdrop[index, :, SIDE // 2, SIDE // 2]
        found = FastObject(masks[index], *((start + way, -way, -pan) if frame else (start, way, pan)))
        if len(kept) < _MOST_OBJECTS and not any(found.conflicts_with(each) for each in kept):
            kept.append(found)
    return kept


def _worst_places(error: Tensor) -> Tensor:
    """[2, K, 2]: the (x, y) of the highest peaks."""
    peaks, places = F.max_pool2d(smooth(error, 1, 2), 4, ceil_mode=True, return_indices=True)
    peaks, order = (peaks * (peaks >= _dilated(peaks, 1))).flatten(1).topk(min(_SEEDS, peaks[0].numel()))
    places = places.flatten(1).gather(1, order[:, : int((peaks > _LEAST_ERROR).sum(1).max())])
    return torch.stack([places % error.shape[3], places // error.shape[3]], 2)


def _search(maps: Tensor, seeds: Tensor) -> Tensor:
    """Each seed's travel: a small patch is looked for far and wide, and then the whole window near the best place."""
    margin, frame = _REACH + SIDE // 2 + _NEARBY, torch.arange(2)[:, None]
    padded = F.pad(maps, (margin,) * 4)

    def squares(frame: Tensor, centres: Tensor, side: int) -> Tensor:
        x, y = (centres + margin - side // 2).unbind(2)
        return padded.unfold(2, side, 1).unfold(3, side, 1)[frame, :, y, x].flatten(0, 1)

    def best(gain: Tensor) -> Tensor:
        index, side = gain.flatten(1).argmax(1), gain.shape[2]
        return torch.stack([index % side, index // side], 1).view_as(seeds) - side // 2

    rough = best(gains(squares(frame, seeds, _PATCH), squares(1 - frame, seeds, _PATCH + 2 * _REACH)))
    gain = gains(squares(frame, seeds, SIDE), squares(1 - frame, seeds + rough, SIDE + 2 * _NEARBY))
    fine = best(gain[:, 1:-1, 1:-1])
    match, (x, y) = torch.arange(len(gain)), (fine + _NEARBY).flatten(0, 1).unbind(1)
    before, after = (torch.stack([gain[match, y, x + step], gain[match, y + step, x]], 1) for step in (-1, 1))
    # The peak of an absolute difference is a cone, not a parabola.
    fraction = (after - before) / (2 * (gain[match, y, x, None] - torch.minimum(before, after)) + 1e-6)
    return 2 * (rough + fine + fraction.clamp(-0.5, 0.5).view_as(seeds))


def _surroundings(frames: Tensor, maps: Tensor, centres: Tensor, flipped: bool = False) -> _Surroundings:
    offsets = torch.arange(1.0 - SIDE, SIDE, 2)
    places = centres[:, :, None, None] + torch.stack(torch.meshgrid(offsets, offsets, indexing="xy"), 2)
    grid = (places * 2 / torch.tensor(frames.shape[:1:-1]) - 1).flatten(1, 2)
    found = torch.cat([F.grid_sample(each, grid, align_corners=False) for each in (frames, maps)], 1)
    found = (found.flip(0) if flipped else found).unflatten(2, (-1, SIDE)).transpose(1, 2).flatten(0, 1)
    return _Surroundings(*found.split([3, 1, 1, 1, 3, 2, 1], 1))


def _judge(start: _Surroundings, end: _Surroundings, travel: Tensor) -> tuple[Tensor, Tensor]:
    """The cells that each match explains, and how sure it is that they are an object: 0 if they are not."""
    difference = distance(start.colours, end.colours)
    error = torch.lerp(torch.minimum(start.error, end.error), (start.error + end.error) / 2, 0.3)
    gain = error - _STRICTNESS * difference
    mask = _joined_to_centre(smooth((gain - _NOISE) / (error + _STRICTNESS * difference + _NOISE), 1) > 0)
    # Where an object has its backdrop's colour there was no error to explain, so such gaps are closed.
    mask = mask.maximum(-_dilated(-_dilated(mask, 3), 3) * (difference < 3 * _NOISE))
    outline, area = _range(mask), mask.sum((1, 2, 3))

    def mean(values: Tensor, where: Tensor = mask) -> Tensor:
        return (values * where).sum((1, 2, 3)) / (where.sum((1, 2, 3)) + 1e-6)

    speed = (travel - start.backdrop[:, :, SIDE // 2, SIDE // 2]).norm(dim=1)
    errors_around = (_dilated(mask, 4) * (start.backdrop_error + end.backdrop_error) / 2).sum((1, 2, 3))
    explained = mean(gain) * area / (errors_around + 1e-6)
    error_left = mean(difference) / (mean(start.own_error + end.own_error) / 2 + 0.02)
    # What an object covers and uncovers can match just as well, the other way. But only the object has the outline.
    edges = [_range(each.colours) for each in (start, end)]
    sharpness = mean(torch.minimum(*edges), outline) / (mean(error) + 1e-6)
    ownership = torch.minimum(
        *(
            mean(edge, outline) / (mean(_range(each.behind), outline) + 0.05)
            for edge, each in zip(edges, (start, end), strict=True)
        )
    )
    is_clear = (explained > 0.5) & (error_left < 0.15) & (sharpness > 0.5)
    is_likely = (
        (explained > 0.2) & (error_left < 0.9) & (sharpness > 0.7) & (ownership > 1) & (speed < 10 * area.sqrt())
    )
    is_likely &= mean(start.inside * end.inside, _dilated(mask, 2)) > 0.98  # What enters the frame changes its shape.
    # A thing that moves by less than its own width is one that the ordinary search follows.
    is_object = (area >= _SMALLEST_AREA) & (speed > (2 * area.sqrt()).clamp_min(_FAST)) & (is_clear | is_likely)
    is_object &= travel.norm(dim=1) > 1  # Or it is an overlay, which the networks keep pixel by pixel.
    return mask, is_object * mean(gain) * area * ownership.clamp_max(1.5)


def _joined_to_centre(allowed: Tensor) -> Tensor:
    grown, middle = torch.zeros(allowed.shape), slice(SIDE // 2 - 2, SIDE // 2 + 2)
    grown[..., middle, middle], allowed = allowed[..., middle, middle], allowed.float()
    for _ in range(SIDE // 2):
        grown = _dilated(grown, 1).mul_(allowed)
    return grown


def _dilated(maps: Tensor, radius: int) -> Tensor:
    for _ in range(radius):
        maps = cellwise(_largest, neighbourhoods(maps, 1)).view_as(maps)
    return maps


def _largest(rows: Maps) -> list[Tensor]:
    line = rows[0].maximum(rows[1]).maximum(rows[2])
    return [line[:, :1].maximum(line[:, 1:2]).maximum(line[:, 2:])]


def _range(maps: Tensor) -> Tensor:
    """In each 3x3 square, summed over the channels."""
    return (_dilated(maps, 1) + _dilated(-maps, 1)).sum(1, keepdim=True)
