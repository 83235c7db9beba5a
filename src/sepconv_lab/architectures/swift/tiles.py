"""Any number of small squares of a pair of frames, as one batch, so that the work goes with their area alone.

Values on them are [..., C, tiles, SIDE * SIDE].
"""

import torch
from torch import Tensor

from sepconv_lab.ops.warp import grid_sample

SIDE = 24
NOISE = 0.02  # Of a colour in 0..1, after a warp.


class Tiles:
    """A tile at the frame's edge repeats its last pixels."""

    def __init__(self, chosen: Tensor, height: int, width: int, motion: Tensor, stride: int = 1) -> None:
        """`chosen` has a truth value for each tile. `motion` is the backdrop's [1, 2, h, w], as `Scene` has it.

        With a `stride`, it holds only one in so many of each tile's pixels.
        """
        self.chosen = chosen
        rows, columns = chosen.nonzero().T[..., None] * SIDE
        steps = torch.arange(0, SIDE * SIDE, stride, device=chosen.device)
        y = (rows + steps // SIDE).clamp_max(height - 1)
        x = (columns + steps % SIDE).clamp_max(width - 1)
        self._places = y * width + x

        here = torch.stack([(2 * x + 1) / width - 1, (2 * y + 1) / height - 1], 2)[None]  # As `grid_sample` counts.
        across, down = grid_sample(motion, here, "border").unbind(1)
        travel = torch.stack([across / motion.shape[3], down / motion.shape[2]], 3)
        self._in_each = torch.cat([here - travel, here + travel])  # Where each frame shows the other's backdrop.
        self.stays_inside = (self._in_each.abs().amax(3) < 1).flip(0)[:, None]

    def __len__(self) -> int:
        return len(self._places)

    def read(self, maps: Tensor) -> Tensor:
        return maps.flatten(-2)[..., self._places]

    def write(self, maps: Tensor, values: Tensor) -> None:
        """In place, into contiguous maps."""
        maps.view(*maps.shape[:-2], -1)[..., self._places] = values

    def put(self, maps: Tensor, values: Tensor) -> Tensor:
        self.write(copy := maps.clone(memory_format=torch.contiguous_format), values)
        return copy

    def in_the_other(self, frames: Tensor) -> Tensor:
        """For each of [2, C, H, W] frames, what the other has where its backdrop has gone."""
        return grid_sample(frames, self._in_each, "border").flip(0)

    def spread(self, values: Tensor) -> Tensor:
        """[C, tiles, 1] as [C, rows, columns] of all the frame's tiles, with zeros for the others."""
        grid = values.new_zeros(len(values), *self.chosen.shape)
        grid[:, self.chosen] = values[..., 0]
        return grid

    def take(self, grid: Tensor) -> Tensor:
        """The inverse of `spread`."""
        return grid[:, self.chosen][..., None]


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Over the three colours."""
    red, green, blue = (first[..., n : n + 1, :, :] * second[..., n : n + 1, :, :] for n in range(3))
    return red + green + blue


def size(colours: Tensor) -> Tensor:
    return (dot(colours, colours) / 3).sqrt()


def blurred(values: Tensor) -> Tensor:
    """The mean over 5x5 pixels, within each tile."""
    steps = torch.arange(SIDE, device=values.device)
    band = ((steps[:, None] - steps).abs() <= 2).to(values.dtype)
    band = band / band.sum(1, keepdim=True)
    return (band @ values.unflatten(-1, (SIDE, SIDE)) @ band.T).flatten(-2)
