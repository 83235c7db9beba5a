"""The operator as batched matrix products, in a few stock PyTorch calls, for any device.

An 8x8 tile of pixels reads one window of side S = K + 7. Shift each pixel's horizontal taps by its column in
the tile, and its vertical taps by its row, and they are the rows of two banded [64, S] matrices. Then

    out = rowsum((horizontal @ window.T) * vertical)

and the gradients have the same form. Products add up in blocks, so `kahan` changes nothing here.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.ops.precision import full_precision, tf32
from sepconv_lab.ops.separable.window import (
    FEWEST_FEATURE_CHANNELS,
    Origin,
    accumulation_dtype,
    clamped_range,
    empty_kernel_like,
    guarded_divisor,
)

SIDE = 8
MOST_FLOATS = 3 << 24  # In one intermediate. A colour batch at the paper's scale just fits.


@dataclass(frozen=True)
class _Piece:
    """Some samples, rows and columns of the output, which are worked on at once."""

    samples: slice
    rows: range
    columns: range
    taps: int
    is_whole: bool

    @property
    def grid(self) -> tuple[int, int]:
        return -(-len(self.rows) // SIDE), -(-len(self.columns) // SIDE)

    @property
    def span(self) -> int:
        return self.taps + SIDE - 1

    def of(self, maps: Tensor) -> Tensor:
        rows, columns = slice(self.rows.start, self.rows.stop), slice(self.columns.start, self.columns.stop)
        return maps if self.is_whole else maps[self.samples, :, rows, columns]

    def _padded(self, maps: Tensor) -> Tensor:
        """[B, ., down, 8, across, 8]."""
        (down, across), maps = self.grid, self.of(maps)
        padding = (0, SIDE * across - len(self.columns), 0, SIDE * down - len(self.rows))
        return (F.pad(maps, padding) if any(padding) else maps).view(*maps.shape[:2], down, SIDE, across, SIDE)

    def tiles(self, maps: Tensor) -> Tensor:
        """[tile, 64, C]."""
        return self._padded(maps).permute(0, 2, 4, 3, 5, 1).reshape(-1, SIDE * SIDE, maps.shape[1])

    def _view(self, tiled: Tensor, depth: int, shifted_by: str = "") -> Tensor:
        """Dense [tile, 64, .] as [B, depth, down, 8, across, 8], each row or column starting one further in."""
        (down, across), pixel = self.grid, tiled.shape[2]
        tile, row, column = SIDE * SIDE * pixel, SIDE * pixel + (shifted_by == "row"), pixel + (shifted_by == "column")
        shape = (len(tiled) // (down * across), depth, down, SIDE, across, SIDE)
        return tiled.as_strided(shape, (down * across * tile, 1, across * tile, row, tile, column))

    def banded(self, kernel: Tensor, shifted_by: str, dtype: torch.dtype) -> Tensor:
        """[tile, 64, S]."""
        kernel = self._padded(kernel)
        bands = kernel.new_zeros(len(kernel) * self.grid[0] * self.grid[1], SIDE * SIDE, self.span, dtype=dtype)
        self._view(bands, self.taps, shifted_by).copy_(kernel)
        return bands

    def store(self, tiled: Tensor, maps: Tensor, shifted_by: str = "") -> None:
        """The way back from `tiles` or `banded`."""
        source, target = self._view(tiled, maps.shape[1], shifted_by), self.of(maps)
        if len(self.rows) % SIDE or len(self.columns) % SIDE:
            target.copy_(source.flatten(4).flatten(2, 3)[:, :, : len(self.rows), : len(self.columns)])
        else:
            target.view(source.shape).copy_(source)

    def windows(self, image: Tensor, origin: Origin, dtype: torch.dtype) -> Tensor:
        """[tile, C * S, S]."""
        image = image if self.is_whole else image[self.samples]
        for axis, start, tiles in zip(
            (2, 3), (origin[0] + self.rows.start, origin[1] + self.columns.start), self.grid, strict=True
        ):
            places = clamped_range(start, SIDE * tiles + self.taps - 1, image.shape[axis], image.device)
            image = image.index_select(axis, places)
        (sample, channel, row, column), span = (image := image.to(dtype)).stride(), self.span
        shape = (len(image), *self.grid, image.shape[1], span, span)
        squares = image.as_strided(shape, (sample, SIDE * row, SIDE * column, channel, row, column))
        return squares.reshape(-1, image.shape[1] * span, span)


def _pieces(kernel: Tensor, channels: int) -> Iterator[_Piece]:
    batch, taps, height, width = kernel.shape
    span, down, across = taps + SIDE - 1, -(-height // SIDE), -(-width // SIDE)
    tiles = max(1, MOST_FLOATS // (channels * span * max(span, SIDE * SIDE)))
    samples, rows, columns = max(1, tiles // (down * across)), SIDE * max(1, tiles // across), SIDE * tiles
    for first, top, left in product(range(0, batch, samples), range(0, height, rows), range(0, width, columns)):
        place = range(top, min(top + rows, height)), range(left, min(left + columns, width))
        yield _Piece(slice(first, first + samples), *place, taps, tiles >= batch * down * across)


@contextlib.contextmanager
def _exact(image: Tensor) -> Iterator[None]:
    keeps_float32 = image.device.type == "cuda" and image.shape[1] < FEWEST_FEATURE_CHANNELS
    with full_precision(image.device), tf32(False) if keeps_float32 else contextlib.nullcontext():
        yield


def forward(
    images: Sequence[Tensor],
    verticals: Sequence[Tensor],
    horizontals: Sequence[Tensor],
    origin: Origin,
    normalize: bool,
    kahan: bool,
) -> tuple[Tensor, Tensor]:
    dtype, channels = accumulation_dtype(*images, *verticals, *horizontals), images[0].shape[1]
    batch, _, height, width = verticals[0].shape
    out, kernel_sum = (images[0].new_empty(batch, depth, height, width, dtype=dtype) for depth in (channels, 1))
    with _exact(images[0]):
        for piece in _pieces(verticals[0], channels):
            totals, sums = [], []
            for image, vertical, horizontal in zip(images, verticals, horizontals, strict=True):
                down, across = piece.banded(vertical, "row", dtype), piece.banded(horizontal, "column", dtype)
                rows = across.bmm(piece.windows(image, origin, dtype).mT).unflatten(2, (channels, -1))
                totals.append(rows.mul_(down.unsqueeze(2)).sum(3))
                sums.append(down.sum(2, keepdim=True).mul_(across.sum(2, keepdim=True)))
                del rows, down, across
            piece.store(sum(totals[1:], totals[0]), out)
            piece.store(sum(sums[1:], sums[0]), kernel_sum)
    return (out.div_(guarded_divisor(kernel_sum)) if normalize else out), kernel_sum


def kernel_gradients(
    image: Tensor, vertical: Tensor, horizontal: Tensor, origin: Origin, grad: Tensor, grad_sum: Tensor
) -> tuple[Tensor, Tensor]:
    dtype, channels = grad.dtype, image.shape[1]
    results = empty_kernel_like(vertical, dtype), empty_kernel_like(horizontal, dtype)
    with _exact(image):
        for piece in _pieces(vertical, channels):
            down, across = piece.banded(vertical, "row", dtype), piece.banded(horizontal, "column", dtype)
            windows, weights, through_sum = (
                piece.windows(image, origin, dtype),
                piece.tiles(grad),
                piece.tiles(grad_sum),
            )
            weights = weights.unsqueeze(3)
            flat = across.bmm(windows.mT)
            rows = flat.unflatten(2, (channels, -1))
            grad_down = rows.mul_(weights).sum(2).addcmul_(across.sum(2, keepdim=True), through_sum)
            piece.store(grad_down, results[0], "row")
            torch.mul(weights, down.unsqueeze(2), out=rows)
            piece.store(flat.bmm(windows).addcmul_(down.sum(2, keepdim=True), through_sum), results[1], "column")
            del down, across, windows, flat, rows, grad_down
    return results


def window_gradient(vertical: Tensor, horizontal: Tensor, grad: Tensor) -> Tensor:
    (batch, taps, height, width), channels = vertical.shape, grad.shape[1]
    total = grad.new_zeros(batch, channels, height + taps + SIDE - 2, width + taps + SIDE - 2)
    with _exact(grad):
        for piece in _pieces(vertical, channels):
            down, across = piece.banded(vertical, "row", grad.dtype), piece.banded(horizontal, "column", grad.dtype)
            squares = (piece.tiles(grad).unsqueeze(3) * down.unsqueeze(2)).flatten(2).mT.bmm(across)
            rows, columns = (SIDE * tiles + taps - 1 for tiles in piece.grid)
            squares = squares.view(-1, piece.grid[0] * piece.grid[1], channels * piece.span**2).mT
            target = total[piece.samples, :, piece.rows.start :, piece.columns.start :][:, :, :rows, :columns]
            target.add_(F.fold(squares, (rows, columns), piece.span, stride=SIDE))
    return total[:, :, : height + taps - 1, : width + taps - 1]
