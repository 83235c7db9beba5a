"""A 1x1 convolution that also changes the layout: between planes, which pixelwise work likes, and channels-last.

In torch that is a matrix product, with a pass over memory for each of its bias, activation and sum. In inference
on a CPU, one kernel does them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.ops.compiler import runtime
from sepconv_lab.ops.compiler.emitter import Emitter, Pointer, TensorArgument, Value, Variable
from sepconv_lab.ops.compiler.processor import VectorVariant
from sepconv_lab.ops.derivatives import is_counted

_VECTORS = 2  # Of pixels, which share each load of a weight.
_WIDEST = 16
_AHEAD = 128  # Floats. There are too many planes for a processor to follow by itself.


def from_planes(planes: Sequence[Tensor], weight: Tensor, start: Tensor) -> Tensor:
    """Channels-last, from [B, C, H, W] tensors whose channels are joined. `start` is a bias, or features to add to."""
    if _suits(len(weight), *planes, weight, start):
        is_bias = start.ndim == 1
        bias, onto = (start, None) if is_bias else (start.new_zeros(len(weight)), start)
        return _run(planes, weight, bias, None, onto, False)
    total = start if start.ndim == 1 else start.flatten(2).mT
    for each, own in zip(planes, weight.split([each.shape[1] for each in planes], 1), strict=True):
        total = torch.baddbmm(total, each.flatten(2).mT, own.T.expand(len(each), -1, -1))
    return total.unflatten(1, planes[0].shape[2:]).permute(0, 3, 1, 2)


def from_features(features: Tensor, slope: Tensor, weight: Tensor, bias: Tensor, as_planes: bool) -> Tensor:
    """From channels-last features, after a PReLU of one slope."""
    if _suits(min(features.shape[1], _WIDEST if as_planes else len(weight)), features, slope, weight, bias):
        return _run([features], weight, bias, slope, None, as_planes)
    rows = features.flatten(2).mT
    rows = torch.addcmul(rows, rows.clamp_max(0), slope.to(rows.dtype) - 1)
    if as_planes:
        return torch.baddbmm(bias[:, None], weight.expand(len(rows), -1, -1), rows.mT).unflatten(2, features.shape[2:])
    return F.linear(rows, weight, bias).unflatten(1, features.shape[2:]).permute(0, 3, 1, 2)


def _suits(last_channels: int, *tensors: Tensor) -> bool:
    is_plain = all(
        type(each) in (Tensor, torch.nn.Parameter) and each.device.type == "cpu" and each.dtype == torch.float32
        for each in tensors
    )
    if not is_plain or torch.compiler.is_compiling() or torch.is_autocast_enabled("cpu") or is_counted():
        return False
    needs_grad = torch.is_grad_enabled() and any(each.requires_grad for each in tensors)
    batch, _, height, width = tensors[0].shape
    return not needs_grad and batch > 0 and last_channels >= _WIDEST and height * width >= _VECTORS * _WIDEST


@dataclass(frozen=True)
class PointwiseVariant(VectorVariant):
    inputs: tuple[int, ...]
    outputs: int
    from_features: bool
    adds: bool
    as_planes: bool


def _run(
    sources: Sequence[Tensor], weight: Tensor, bias: Tensor, slope: Tensor | None, onto: Tensor | None, as_planes: bool
) -> Tensor:
    (batch, _, height, width), inputs = sources[0].shape, tuple(each.shape[1] for each in sources)
    if weight.shape != (len(bias), sum(inputs)) or any(each.shape[2:] != (height, width) for each in sources):
        raise RuntimeError(f"weights of shape {tuple(weight.shape)} do not take {[each.shape for each in sources]}")
    variant = PointwiseVariant(
        runtime.host_processor(), 4, inputs, len(bias), slope is not None, onto is not None, as_planes
    )
    out = runtime.empty((batch, len(bias), height, width), torch.float32, channels_last=not as_planes)
    layout = torch.channels_last if variant.from_features else torch.contiguous_format
    tensors = [each.contiguous(memory_format=layout) for each in sources]
    tensors += [out, out if onto is None else onto.expand_as(out).contiguous(memory_format=torch.channels_last)]
    numbers = [runtime.Flat(each.contiguous()) for each in (weight.T, bias, bias if slope is None else slope)]
    runtime.run(pointwise_kernel, variant, [batch, height * width, *tensors, *numbers])
    return out


def pointwise_kernel(emit: Emitter, variant: PointwiseVariant) -> None:
    count, pixels = emit.argument(), emit.argument()
    *sources, out, onto = (TensorArgument(emit) for _ in range(len(variant.inputs) + 2))
    weight, bias, slope = (emit.pointer(emit.argument()) for _ in range(3))
    lanes, tile, inputs = variant.lanes, _VECTORS * variant.lanes, sum(variant.inputs)
    given, made = (
        emit.scratch(inputs * tile),
        emit.scratch(variant.outputs * tile),
    )  # For each channel, a tile's pixels.

    def read_planes(image: Value, first: Value) -> None:
        done = 0
        for source, channels in zip(sources, variant.inputs, strict=True):
            with emit.loop(0, channels) as channel:
                plane = source.at(image, channel, 0, 0) + first
                for start in range(0, tile, lanes):
                    (plane + (_AHEAD + start)).prefetch()
                    given[(channel + done) * tile + start] = plane[start]
            done += channels

    def read_features(image: Value, first: Value) -> None:
        with emit.loop(0, tile, lanes) as start, emit.loop(0, inputs, lanes) as wanted:
            channel = emit.min(wanted, inputs - lanes)  # The last vector overlaps the one before.
            corner = sources[0].at(image, 0, 0, 0) + (first + start) * inputs + channel
            for n, vector in enumerate(emit.transpose([corner[n * inputs] for n in range(lanes)])):
                given[(channel + n) * tile + start] = emit.select(vector < 0.0, vector * slope.broadcast(), vector)

    def multiply() -> None:
        for output, size in emit.groups(variant.outputs, variant.processor.registers // 4):
            sums = [[Variable((bias + output + n).broadcast()) for _ in range(_VECTORS)] for n in range(size)]
            with emit.loop(0, inputs) as channel:
                vectors = [given[channel * tile + start] for start in range(0, tile, lanes)]
                for n, row in enumerate(sums):
                    factor = (weight + channel * variant.outputs + output + n).broadcast()
                    for total, vector in zip(row, vectors, strict=True):
                        total.add_product(vector, factor)
            for n, row in enumerate(sums):
                for index, total in enumerate(row):
                    made[(output + n) * tile + index * lanes] = total.value

    def write_planes(image: Value, first: Value) -> None:
        with emit.loop(0, variant.outputs) as channel, emit.loop(0, tile, lanes) as start:
            (plane := out.at(image, channel, 0, 0) + first + start)[0] = made[channel * tile + start]
            (plane + _AHEAD).prefetch()

    def write_features(image: Value, first: Value) -> None:
        with emit.loop(0, tile, lanes) as start, emit.loop(0, variant.outputs, lanes) as wanted:
            channel = emit.min(wanted, variant.outputs - lanes)
            corners: list[Pointer] = [
                each.at(image, 0, 0, 0) + (first + start) * variant.outputs + channel for each in (out, onto)
            ]
            for n, vector in enumerate(emit.transpose([made[(channel + n) * tile + start] for n in range(lanes)])):
                corners[0][n * variant.outputs] = vector + corners[1][n * variant.outputs] if variant.adds else vector

    run = 64 * tile  # Of pixels, that one thread takes at a time.
    runs = (pixels + (run - 1)) // run
    with emit.shared_loop(count * runs) as item:
        image, begin = item // runs, item % runs * run
        with emit.loop(begin, emit.min(begin + run, pixels), tile) as wanted:
            first = emit.min(wanted, pixels - tile)
            (read_features if variant.from_features else read_planes)(image, first)
            multiply()
            (write_planes if variant.as_planes else write_features)(image, first)
