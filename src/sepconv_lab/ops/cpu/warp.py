"""Bilinear samples along many motion fields at once, for the motion prior. It has no gradient.

torch's `grid_sample` gathers every channel of every corner on its own. Here a pixel's channels lie together, so a
corner is one load, and a weighted sum over the fields never leaves the registers.
"""

from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from sepconv_lab.ops.cpu import runtime
from sepconv_lab.ops.cpu.emitter import Emitter, Pointer, Value, Variable
from sepconv_lab.ops.cpu.plan import VectorPlan
from sepconv_lab.ops.cpu.tiling import TensorArgument

LANES = 4  # Channels of one pixel, or the places of neighbouring ones.


@dataclass(frozen=True)
class WarpPlan(VectorPlan):
    channels: int
    replicate: bool
    weighted: bool

    @property
    def lanes(self) -> int:
        return LANES


def can_warp(images: Tensor, *fields: Tensor) -> bool:
    return (
        all(each.device.type == "cpu" and each.dtype == torch.float32 for each in (images, *fields))
        and not (torch.is_grad_enabled() and any(each.requires_grad for each in (images, *fields)))
        and images.stride(1) == 1
        and images.stride(3) == images.shape[1] + -images.shape[1] % LANES
        and min(images.shape[2:]) >= 2
        and all(each.shape[-1] >= LANES and each.stride(-1) == 1 for each in fields)
    )


def warp(
    images: Tensor, x: Tensor, y: Tensor, placement: Tensor, replicate: bool, weights: Tensor | None = None
) -> Tensor:
    """[C, N, M, h, w], or with weights their sum over M, as [C, N, 1, h, w].

    Args:
        images: [N, C, H, W], channels last, with each pixel's storage padded to whole vectors.
        x, y, weights: [N, M, h, w].
        placement: [N, 4]: left, top, step and scale. Column i is sampled at left + i * step + x * scale.
        replicate: whether places outside take the border's value, or else zero.
    """
    count, fields, height, width = x.shape
    plan = WarpPlan(runtime.host_processor(), 4, images.shape[1], replicate, weights is not None)
    out = runtime.empty((plan.channels, count, fields if weights is None else 1, height, width), torch.float32)
    bounds = placement.new_tensor([images.shape[3] - 1, images.shape[2] - 1]).expand(count, 2)
    numbers = torch.cat([placement, bounds], 1).float()
    sizes = [count, fields, height, width, numbers.data_ptr(), out.stride(0)]
    runtime.run(warp_kernel, plan, [*sizes, images, x, y, x if weights is None else weights, out[0]])
    return out


def _corners(emit: Emitter, plan: WarpPlan, place: Value, last: Value) -> tuple[list[Value], list[Value]]:
    """Along one axis: each lane's first pixel, always inside even for NaN, and the weights of it and the next."""
    zero, one = emit.constant(0.0), emit.constant(1.0)

    def clamp(value: Value, highest: Value) -> Value:
        value = emit.select(zero < value, value, zero)
        return emit.select(value < highest, value, highest)

    place = clamp(place, last) if plan.replicate else place
    first, indices = emit.truncate(clamp(place, last - one))
    return indices, [clamp(one - emit.abs(place - first - offset), one) for offset in (zero, one)]


def warp_kernel(emit: Emitter, plan: WarpPlan) -> None:
    count, fields, height, width = (emit.argument() for _ in range(4))
    numbers, channel_stride = emit.pointer(emit.argument()), emit.argument()
    images, travel_x, travel_y, weights, out = (TensorArgument(emit) for _ in range(5))
    vectors = -(-plan.channels // LANES)

    def store(sums: list[list[Variable]], target: Pointer) -> None:
        for vector, lanes in enumerate(sums):
            planes = emit.transpose([each.value for each in lanes])
            for channel, plane in zip(range(vector * LANES, plan.channels), planes, strict=False):
                target[channel_stride * channel] = plane

    def zeros() -> list[list[Variable]]:
        return [[Variable(emit.constant(0.0)) for _ in range(LANES)] for _ in range(vectors)]

    with emit.shared_loop(count * height) as item:
        image, row = item // height, item % height
        left, top, step, scale, last_x, last_y = ((numbers + image * 6 + n).broadcast() for n in range(6))
        row_y = emit.fma(emit.ramp(row, 0), step, top)
        with emit.loop(0, width, LANES) as start:
            column = emit.min(start, width - LANES)  # The last vector overlaps the one before.
            row_x = emit.fma(emit.ramp(column, 1), step, left)
            sums = zeros()
            with emit.loop(0, fields) as field:
                sums = sums if plan.weighted else zeros()
                x, y, weight = (each.at(image, field, row, column)[0] for each in (travel_x, travel_y, weights))
                columns, across = _corners(emit, plan, emit.fma(x, scale, row_x), last_x)
                rows, down = _corners(emit, plan, emit.fma(y, scale, row_y), last_y)
                down = [each * weight for each in down] if plan.weighted else down
                shares = {(dy, dx): down[dy] * across[dx] for dy, dx in product(range(2), repeat=2)}
                for lane in range(LANES):
                    corner = images.at(image, 0, rows[lane], 0) + columns[lane] * (vectors * LANES)
                    for ((dy, dx), share), vector in product(shares.items(), range(vectors)):
                        pixel = (corner + images.strides[2] * dy)[(dx * vectors + vector) * LANES]
                        sums[vector][lane].add_product(pixel, emit.shuffle(share, share, [lane] * LANES))
                if not plan.weighted:
                    store(sums, out.at(image, field, row, column))
            if plan.weighted:
                store(sums, out.at(image, 0, row, column))
