"""Bilinear enlargement by 2 and its gradient, for training. Torch's own gradient is several times slower."""

import functools
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.compiler import runtime
from sepconv_lab.compiler.emitter import Emitter, TensorArgument
from sepconv_lab.compiler.processor import VectorPlan

SMALLEST_SIDE, LARGEST_SIDE = 3, 1024  # Of the input.


@dataclass(frozen=True)
class ResamplePlan(VectorPlan):
    channels: int
    taps: int


class Upsample(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, features: Tensor, align_corners: bool) -> Tensor:
        ctx.sides, ctx.align_corners = features.shape[2:], align_corners
        return _resample(features, *(_table(side, align_corners, False) for side in ctx.sides))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _resample(grad, *(_table(side, ctx.align_corners, True) for side in ctx.sides)), None


@functools.lru_cache(maxsize=256)
def _table(side: int, align_corners: bool, adjoint: bool) -> Tensor:
    """For each output along one axis: its first source, then the weights, which are read off torch's own result."""
    identity = torch.eye(side, device="cpu", dtype=torch.float32)[None]
    matrix = F.interpolate(identity, scale_factor=2, mode="linear", align_corners=align_corners)[0]
    matrix, taps = (matrix, 5 if align_corners else 4) if adjoint else (matrix.T, 2)
    first = matrix.ne(0).float().argmax(1, keepdim=True).clamp_max(matrix.shape[1] - taps)
    return torch.cat([first.float(), matrix.gather(1, first + torch.arange(taps, device="cpu"))], 1)


def _resample(source: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    (batch, channels, *_), height, (width, taps) = source.shape, rows.shape[0], columns.shape
    source = source if source.stride(1) == 1 else source.contiguous(memory_format=torch.channels_last)
    out = runtime.empty((batch, channels, height, width), torch.float32, channels_last=True)
    plan = ResamplePlan(runtime.host_processor(), 4, channels, taps - 1)
    runtime.run(resample_kernel, plan, [batch, height, width, source, out, runtime.Flat(rows), runtime.Flat(columns)])
    return out


def resample_kernel(emit: Emitter, plan: ResamplePlan) -> None:
    batch, height, width = (emit.argument() for _ in range(3))
    source, out, taps = TensorArgument(emit), TensorArgument(emit), range(plan.taps)
    rows, columns = (emit.pointer(emit.argument()) for _ in range(2))
    with emit.shared_loop(batch * height) as line:
        sample, y = line // height, line % height
        row = rows + y * (plan.taps + 1)
        down = [(row + 1 + tap).broadcast() for tap in taps]
        with emit.loop(0, width) as x:
            column = columns + x * (plan.taps + 1)
            across = [(column + 1 + tap).broadcast() for tap in taps]
            corner = source.at(sample, 0, row.integer(), column.integer())
            for channel, count in emit.groups(plan.channels, plan.lanes):
                lines = [emit.constant(0.0) for _ in taps]
                for i, j in product(taps, taps):
                    pixel = (corner + channel + source.strides[2] * i + source.strides[3] * j).load_first(count)
                    lines[i] = emit.fma(pixel, across[j], lines[i])
                total = lines[0] * down[0]
                for i in taps[1:]:
                    total = emit.fma(lines[i], down[i], total)
                (out.at(sample, 0, y, x) + channel).store_first(count, total)
