"""The compiled form. Positions are worked out for a vector of pixels, and each is then read as vectors of channels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.ops.compiler import runtime
from sepconv_lab.ops.compiler.emitter import Emitter, Pointer, TensorArgument, Value, Variable
from sepconv_lab.ops.compiler.processor import VectorVariant

_CORNERS = list(product((0, 1), repeat=2))
_FARTHEST = float(1 << 22)  # Any offset past this reads the border.
_VECTORS_AT_ONCE = 4


@dataclass(frozen=True)
class DeformVariant(VectorVariant):
    channels: int  # Of one pixel, with padding to whole pieces.
    side: int
    rule: str

    @property
    def piece(self) -> int:
        return min(self.channels, self.lanes)


def forward(image: Tensor, weights: Tensor, down: Tensor, across: Tensor, rule: str, *geometry: int) -> Tensor:
    variant, arguments = _prepare(image, (weights, down, across), rule, geometry)
    batch, _, height, width = weights.shape
    out = runtime.empty(
        (batch, variant.channels, height, width + -width % variant.lanes), image.dtype, channels_last=True
    )
    runtime.run(deform_kernel, variant, [*arguments, out])
    return out[:, : image.shape[1], :, :width].contiguous(memory_format=torch.channels_last)


def tap_gradients(
    grad: Tensor, image: Tensor, weights: Tensor, down: Tensor, across: Tensor, rule: str, *geometry: int
) -> list[Tensor]:
    variant, arguments = _prepare(image, (weights, down, across), rule, geometry)
    width = weights.shape[3]
    found = [runtime.empty((*weights.shape[:3], width + -width % variant.lanes), image.dtype) for _ in range(3)]
    runtime.run(
        deform_gradients_kernel, variant, [*arguments, _as_pixels(grad, variant, -width % variant.lanes), *found]
    )
    return [each[..., :width].contiguous() for each in found]


def _prepare(
    image: Tensor, maps: Sequence[Tensor], rule: str, geometry: Sequence[int]
) -> tuple[DeformVariant, list[int | Tensor]]:
    lanes, (batch, taps, height, width) = runtime.host_processor().vector_bytes // image.itemsize, maps[0].shape
    piece = min(4, lanes) if image.shape[1] <= 4 else lanes
    variant = DeformVariant(
        runtime.host_processor(), image.itemsize, -(-image.shape[1] // piece) * piece, math.isqrt(taps), rule
    )
    maps = [F.pad(each, (0, -width % lanes)) if width % lanes else each for each in maps]
    maps = [each if each.stride(3) == 1 else each.contiguous() for each in maps]
    return variant, [batch, height, width, *image.shape[2:], *geometry, _as_pixels(image, variant), *maps]


def _as_pixels(image: Tensor, variant: DeformVariant, more_columns: int = 0) -> Tensor:
    """Each pixel's channels side by side."""
    if image.shape[1] == variant.channels and image.stride(1) == 1 and not more_columns:
        return image
    padding = (0, variant.channels - image.shape[1], 0, more_columns)
    return F.pad(image.permute(0, 2, 3, 1), padding).contiguous().permute(0, 3, 1, 2)


class _Taps:
    """The arguments that both kernels start with, and where their taps read."""

    def __init__(self, emit: Emitter, variant: DeformVariant) -> None:
        self.emit, self.variant = emit, variant
        self.batch, self.height, self.width, *self.sizes = (emit.argument() for _ in range(5))
        self.dilation, self.top, self.left = (emit.argument() for _ in range(3))
        self.image, self.weights, self.down, self.across = (TensorArgument(emit) for _ in range(4))

    def locate(self, sample: Value, tap: Value, y: Value, x: Value, indices: Pointer) -> tuple[Value, Value, Value]:
        """Stores two rows and two columns for each lane, and returns the fractions down and across, and a factor."""
        emit, variant = self.emit, self.variant
        bases = (
            emit.ramp(y + self.top + self.dilation * (tap // variant.side), 0),
            emit.ramp(x + self.left + self.dilation * (tap % variant.side), 1),
        )
        fractions, factor = [], emit.constant(1.0)
        for axis, (base, offsets, size) in enumerate(zip(bases, (self.down, self.across), self.sizes, strict=True)):
            offset = offsets.at(sample, tap, y, x)[0]
            near = emit.limit(offset, -_FARTHEST, _FARTHEST)
            whole = emit.whole_part(near)
            if variant.rule != "truncated":
                whole = emit.select(near < whole, whole - 1.0, whole)
            low, last = base + whole, emit.ramp(size - 1, 0)
            for step in (0, 1):
                indices[(2 * axis + step) * variant.lanes] = emit.limit(low + float(step), 0.0, last)
            fractions.append(near - whole + (offset - offset))  # The last term keeps a NaN.
            if variant.rule == "doubled":
                reach = float(variant.side // 2)
                factor = factor * emit.select(low < -reach, 2.0, emit.select(low < last + reach, 1.0, 2.0))
        return fractions[0], fractions[1], factor

    def corners(self, sample: Value, indices: Pointer) -> list[Pointer]:
        places = [(indices + n * self.variant.lanes).integer() for n in range(4)]
        return [self.image.at(sample, 0, places[i], places[2 + j]) for i, j in _CORNERS]


def deform_kernel(emit: Emitter, variant: DeformVariant) -> None:
    taps, out, count, lanes = _Taps(emit, variant), TensorArgument(emit), variant.side**2, variant.lanes
    table = emit.scratch(count * 8 * lanes)  # For each tap: four indices, and the four corners' weights.
    with emit.shared_loop(taps.batch * taps.height) as line, emit.loop(0, taps.width, lanes) as x:
        sample, y = line // taps.height, line % taps.height
        with emit.loop(0, count) as tap:
            p, q, factor = taps.locate(sample, tap, y, x, entry := table + tap * (8 * lanes))
            weight = taps.weights.at(sample, tap, y, x)[0] * factor
            for n, (i, j) in enumerate(_CORNERS):
                entry[(4 + n) * lanes] = weight * (p if i else 1.0 - p) * (q if j else 1.0 - q)
        with emit.loop(0, lanes) as lane:
            for first in range(0, variant.channels, _VECTORS_AT_ONCE * variant.piece):
                pieces = range(first, min(first + _VECTORS_AT_ONCE * variant.piece, variant.channels), variant.piece)
                sums = [[Variable(emit.constant(0.0)) for _ in pieces] for _ in _CORNERS]
                with emit.loop(0, count) as tap:
                    entry = table + tap * (8 * lanes) + lane
                    for n, corner in enumerate(taps.corners(sample, entry)):
                        weight = (entry + (4 + n) * lanes).broadcast()
                        for total, channel in zip(sums[n], pieces, strict=True):
                            total.add_product(weight, (corner + channel).load_first(variant.piece))
                for channel, a, b, c, d in zip(pieces, *sums, strict=True):
                    target = out.at(sample, 0, y, x + lane) + channel
                    target.store_first(variant.piece, (a.value + b.value) + (c.value + d.value))


def deform_gradients_kernel(emit: Emitter, variant: DeformVariant) -> None:
    taps, lanes = _Taps(emit, variant), variant.lanes
    grad, grad_weights, grad_down, grad_across = (TensorArgument(emit) for _ in range(4))
    indices, products = emit.scratch(4 * lanes), emit.scratch(4 * lanes * lanes)
    with emit.shared_loop(taps.batch * taps.height) as line, emit.loop(0, taps.width, lanes) as x:
        sample, y = line // taps.height, line % taps.height
        with emit.loop(0, variant.side**2) as tap:
            p, q, factor = taps.locate(sample, tap, y, x, indices)
            with emit.loop(0, lanes) as lane:
                corners, sums = taps.corners(sample, indices + lane), [emit.constant(0.0)] * 4
                for channel in range(0, variant.channels, variant.piece):
                    wanted = (grad.at(sample, 0, y, x + lane) + channel).load_first(variant.piece)
                    pixels = ((corner + channel).load_first(variant.piece) for corner in corners)
                    sums = [emit.fma(pixel, wanted, total) for pixel, total in zip(pixels, sums, strict=True)]
                for n, total in enumerate(sums):
                    products[(lane + n * lanes) * lanes] = total
            a, b, c, d = (emit.totals([products[(k + n * lanes) * lanes] for k in range(lanes)]) for n in range(4))
            weight, above, below = (
                taps.weights.at(sample, tap, y, x)[0] * factor,
                emit.lerp(a, b, q),
                emit.lerp(c, d, q),
            )
            grad_weights.at(sample, tap, y, x)[0] = factor * emit.lerp(above, below, p)
            grad_down.at(sample, tap, y, x)[0] = weight * (below - above)
            grad_across.at(sample, tap, y, x)[0] = weight * emit.lerp(b - a, d - c, p)
