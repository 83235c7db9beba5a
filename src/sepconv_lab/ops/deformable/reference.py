"""The definition, a tap at a time on any device, and its gradients without keeping the taps."""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor


class Axis(NamedTuple):
    indices: tuple[Tensor, Tensor]  # Of the two pixels that a tap reads, clamped into the image.
    shares: tuple[Tensor, Tensor]
    factor: Tensor


def _axis(base: Tensor, offset: Tensor, size: int, rule: str, taps: int) -> Axis:
    whole = offset.detach().trunc() if rule == "truncated" else offset.detach().floor()
    fraction, low = offset - whole, (base + whole).nan_to_num(0)
    is_outside = (low < -(taps // 2)) | (low >= size + taps // 2 - 1)
    indices = low.clamp(0, size - 1).long(), (low + 1).clamp(0, size - 1).long()
    return Axis(indices, (1 - fraction, fraction), 1 + is_outside * (rule == "doubled"))


def _taps(
    image: Tensor, down: Tensor, across: Tensor, rule: str, dilation: int, top: int, left: int
) -> Iterator[tuple[slice, Axis, Axis]]:
    side = math.isqrt(down.shape[1])
    y, x = (torch.arange(size, device=down.device) for size in down.shape[2:])
    for i, j in product(range(side), repeat=2):
        tap = slice(i * side + j, i * side + j + 1)
        rows = _axis(y[:, None] + (top + dilation * i), down[:, tap], image.shape[2], rule, side)
        yield tap, rows, _axis(x + (left + dilation * j), across[:, tap], image.shape[3], rule, side)


def _index(image: Tensor, row: Tensor, column: Tensor) -> Tensor:
    return (row * image.shape[3] + column).flatten(2).expand(-1, image.shape[1], -1)


def _read(image: Tensor, row: Tensor, column: Tensor) -> Tensor:
    return image.flatten(2).gather(2, _index(image, row, column)).unflatten(2, row.shape[2:])


def forward(
    image: Tensor, weights: Tensor, down: Tensor, across: Tensor, rule: str, dilation: int, top: int, left: int
) -> Tensor:
    image, out = image.contiguous(), weights.new_zeros(image.shape[0], image.shape[1], *weights.shape[2:])
    for tap, rows, columns in _taps(image, down, across, rule, dilation, top, left):
        weight = weights[:, tap] * rows.factor * columns.factor
        for i, j in product((0, 1), repeat=2):
            out = out + weight * rows.shares[i] * columns.shares[j] * _read(image, rows.indices[i], columns.indices[j])
    return out


def tap_gradients(
    grad: Tensor, image: Tensor, weights: Tensor, down: Tensor, across: Tensor, *window: str | int
) -> list[Tensor]:
    image, found = image.contiguous(), [weights.new_zeros(weights.shape) for _ in range(3)]
    for tap, rows, columns in _taps(image, down, across, *window):  # type: ignore[arg-type]
        for i, j in product((0, 1), repeat=2):
            dot = (grad * _read(image, rows.indices[i], columns.indices[j])).sum(1, True) * rows.factor * columns.factor
            found[0][:, tap] += dot * rows.shares[i] * columns.shares[j]
            found[1][:, tap] += dot * weights[:, tap] * (2 * i - 1) * columns.shares[j]
            found[2][:, tap] += dot * weights[:, tap] * rows.shares[i] * (2 * j - 1)
    return found


def image_gradient(
    grad: Tensor, image: Tensor, weights: Tensor, down: Tensor, across: Tensor, *window: str | int
) -> Tensor:
    found = image.new_zeros(image.shape)
    for tap, rows, columns in _taps(image, down, across, *window):  # type: ignore[arg-type]
        weight = weights[:, tap] * rows.factor * columns.factor
        for i, j in product((0, 1), repeat=2):
            share = (grad * (weight * rows.shares[i] * columns.shares[j])).flatten(2)
            found.flatten(2).scatter_add_(2, _index(image, rows.indices[i], columns.indices[j]), share)
    return found
