"""Fast objects as a layer of their own: taken out of both frames, and laid over the frame that is made between them.

As one motion among others they would vanish, since the backdrop behind their middle position matches just as well.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.motion.grids import reached
from sepconv_lab.ops.cellwise import Maps, cellwise
from sepconv_lab.ops.warp import grid_sample

SIDE = 32  # Cells, of the square that holds an object.
_FRINGE = 2  # Cells around an object that are erased with it: its edge is soft, and may be blurred.


class FastObject(NamedTuple):
    """On a CPU. Positions are (x, y) in pixels from the frame's corner, at the size at which it was found."""

    mask: Tensor  # [1, SIDE, SIDE].
    centre: Tensor  # Of the mask, in the first frame.
    travel: Tensor
    pan: Tensor  # The travel of the backdrop behind it.

    def covers(self, places: Tensor, t: float) -> Tensor:
        """Its mask at time t, at [N, h, w, 2] places."""
        grid = (places - self.centre - t * self.travel) / SIDE
        return F.grid_sample(self.mask.expand(len(places), -1, -1, -1), grid, align_corners=False)

    def conflicts_with(self, other: "FastObject") -> bool:
        """Whether it is made of the other's pixels, or of those that the other hides in the other frame."""
        own = _square(SIDE, 2.0)[None] + self.centre
        ends = (own, own + self.pan), (own + self.travel - self.pan, own + self.travel)
        shared = [(other.covers(places, t) * self.mask).sum() for end in ends for t, places in enumerate(end)]
        return bool(max(shared) > 0.5 * self.mask.sum())

    def widened(self, cells: int) -> "FastObject":
        return self._replace(mask=F.max_pool2d(self.mask, 2 * cells + 1, 1, cells))


def _square(side: int, step: float) -> Tensor:
    """[side, side, 2]: the middles of its cells, from its centre."""
    offsets = (torch.arange(side, device="cpu") + (1 - side) / 2) * step
    return torch.stack(torch.meshgrid(offsets, offsets, indexing="xy"), 2)


class _Windows:
    """A square of whole pixels around each of some centres, in frames that are `scale` times the objects' size."""

    def __init__(self, centres: Sequence[Tensor], scale: int) -> None:
        self.scale, self.side = scale, 2 * SIDE * scale
        middles = (torch.stack(list(centres)) * scale).round()
        self.corners = (middles.long() - self.side // 2).tolist()
        self.places = _square(self.side, 1 / scale) + middles[:, None, None] / scale

    def read(self, frames: Tensor, shifts: Tensor) -> Tensor:
        """[2 frames, windows, C, side, side], from [2, C, H, W] frames, with [2, windows, 2] shifts."""
        half = torch.tensor(frames.shape[:1:-1], device="cpu") / (2 * self.scale)
        grid = ((self.places + shifts[:, :, None, None]) / half - 1).flatten(1, 2).to(frames.device)
        return grid_sample(frames, grid, "border").unflatten(2, (-1, self.side)).transpose(1, 2)

    def write(self, index: int, frame: Tensor, colours: Tensor, opacity: Tensor) -> None:
        """Over a [C, H, W] frame, in place."""
        (left, top), (height, width) = self.corners[index], frame.shape[1:]
        rows, columns = (slice(max(-start, 0), max(size - start, 0)) for start, size in ((top, height), (left, width)))
        colours, opacity = colours[:, rows, columns], opacity[:, rows, columns]
        place = frame[:, max(top, 0) :, max(left, 0) :][:, : colours.shape[1], : colours.shape[2]]
        place.lerp_(colours, opacity)


def erase(frames: Tensor, objects: Sequence[FastObject], scale: int) -> Tensor:
    """[2, C, H, W] frames, each with the other's backdrop in the place of the objects."""
    ends = [(each, t) for each in objects for t in (0, 1)]
    windows = _Windows([each.centre + t * each.travel for each, t in ends], scale)
    pans = torch.stack([each.pan * (1 - 2 * t) for each, t in ends])
    opacities = [
        each.widened(_FRINGE).covers(places, t) * (1 - each.covers(places + pan, 1 - t))
        for (each, t), places, pan in zip(ends, windows.places[:, None], pans, strict=True)
    ]
    found, erased = windows.read(frames, pans.expand(2, -1, -1)), frames.clone()
    for index, opacity in enumerate(torch.cat(opacities).to(frames.device)):
        windows.write(index, erased[index % 2], found[1 - index % 2, index], opacity)
    return erased


def lay_over(made: Tensor, frames: Tensor, objects: Sequence[FastObject], t: float, scale: int) -> Tensor:
    """The objects of [2, C, H, W] frames, over the [C, H, W] that was made without them."""
    windows = _Windows([each.centre + t * each.travel for each in objects], scale)
    travel = torch.stack([each.travel for each in objects])
    first, last = windows.read(frames, torch.stack([-t * travel, (1 - t) * travel]))
    under = windows.read(made[None], torch.zeros_like(travel)[None])[0]
    masks = [
        torch.cat([each.covers(places, t), each.widened(1).covers(places, t)], 1)
        for each, places in zip(objects, windows.places[:, None], strict=True)
    ]
    colours, made = torch.lerp(first, last, t), made.clone()
    opacities = cellwise(_opacity, torch.cat(masks).to(made.device), first, last, colours, under, to_pixels=True)
    for index in reversed(range(len(objects))):
        windows.write(index, made, colours[index], opacities[index])
    return made


def _opacity(masks: Maps, first: Maps, last: Maps, colours: Maps, under: Maps) -> list[Tensor]:
    """A mask is only as fine as a cell. At its edge, a pixel is the object's if both frames agree on it."""

    def apart(these: Maps, those: Maps) -> Tensor:
        return (these[0] - those[0]).abs() + (these[1] - those[1]).abs() + (these[2] - those[2]).abs()

    mask, reach = masks
    at_edge = 0.7 + 1.5 * mask - 2 * apart(first, last) / (apart(colours, under) + 0.05)
    return [reach * at_edge.maximum(4 * mask - 3).clamp_min(0).clamp_max(1)]


def with_backdrop(flows: Tensor, backdrop: Tensor, objects: Sequence[FastObject], zoom: float) -> Tensor:
    """[2, 2, h, w] flows, with the backdrop's around both ends of each object, which misled the estimator."""
    places = zoom * reached(torch.zeros_like(flows[:1])).permute(0, 2, 3, 1)
    near = torch.cat([each.widened(_FRINGE + 1).covers(places, t) for each in objects for t in (0, 1)]).amax(0)
    return torch.where(near > 0.5, backdrop, flows)
