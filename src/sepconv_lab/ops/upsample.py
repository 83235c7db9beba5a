"""Bilinear enlargement by 2, of a map or a window of it, and its gradient. Torch's gradient is far slower."""

import functools
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from torch import Tensor

from sepconv_lab.ops.compiler import runtime
from sepconv_lab.ops.compiler.emitter import Emitter, TensorArgument
from sepconv_lab.ops.compiler.processor import VectorVariant
from sepconv_lab.ops.doubling import Axis


@dataclass(frozen=True)
class ResampleVariant(VectorVariant):
    channels: int
    taps: int


class Upsample(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, features: Tensor, down: Axis, across: Axis, adjoint: bool = False) -> Tensor:
        ctx.reverse = down, across, not adjoint
        return _resample(features, _table(down, adjoint), _table(across, adjoint))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return Upsample.apply(grad, *ctx.reverse), None, None, None


@functools.lru_cache(maxsize=256)
def _table(axis: Axis, adjoint: bool) -> Tensor:
    """For each output along one axis: its first source, and then the weights."""
    before, after, share = (each[:, None] for each in axis.sources())
    if not adjoint:  # The last input has none after it.
        first = before.clamp_max(len(axis.inputs) - 2)
        share = torch.where(first < before, 1.0, share)
        return torch.cat([first.float(), 1 - share, share], 1)
    matrix = share.new_zeros(len(axis.outputs), len(axis.inputs))
    matrix.scatter_add_(1, before, 1 - share).scatter_add_(1, after, share)
    matrix, taps = matrix.T, 5 if axis.align_corners else 4
    first = matrix.ne(0).float().argmax(1, keepdim=True).clamp_max(matrix.shape[1] - taps)
    return torch.cat([first.float(), matrix.gather(1, first + torch.arange(taps, device="cpu"))], 1)


def _resample(source: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    (batch, channels, *_), height, (width, taps) = source.shape, rows.shape[0], columns.shape
    source = source if source.stride(1) == 1 else source.contiguous(memory_format=torch.channels_last)
    out = runtime.empty((batch, channels, height, width), torch.float32, channels_last=True)
    variant = ResampleVariant(runtime.host_processor(), 4, channels, taps - 1)
    runtime.run(
        resample_kernel, variant, [batch, height, width, source, out, runtime.Flat(rows), runtime.Flat(columns)]
    )
    return out


def resample_kernel(emit: Emitter, variant: ResampleVariant) -> None:
    batch, height, width = (emit.argument() for _ in range(3))
    source, out, taps = TensorArgument(emit), TensorArgument(emit), range(variant.taps)
    rows, columns = (emit.pointer(emit.argument()) for _ in range(2))
    with emit.shared_loop(batch * height) as line:
        sample, y = line // height, line % height
        row = rows + y * (variant.taps + 1)
        down = [(row + 1 + tap).broadcast() for tap in taps]
        with emit.loop(0, width) as x:
            column = columns + x * (variant.taps + 1)
            across = [(column + 1 + tap).broadcast() for tap in taps]
            corner = source.at(sample, 0, row.integer(), column.integer())
            for channel, count in emit.groups(variant.channels, variant.lanes):
                lines = [emit.constant(0.0) for _ in taps]
                for i, j in product(taps, taps):
                    pixel = (corner + channel + source.strides[2] * i + source.strides[3] * j).load_first(count)
                    lines[i] = emit.fma(pixel, across[j], lines[i])
                total = lines[0] * down[0]
                for i in taps[1:]:
                    total = emit.fma(lines[i], down[i], total)
                (out.at(sample, 0, y, x) + channel).store_first(count, total)
