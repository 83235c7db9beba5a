"""The networks' 3x3 convolutions at inference, by Winograd's F(4x4, 3x3) (Lavin and Gray, 2016).

It makes a 4x4 tile from 36 products per pair of channels, where a direct convolution takes 144, and torch's
direct one already runs at the matmul rate. Vectors run along the channels of channels-last tensors.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.ops.cpu import runtime
from sepconv_lab.ops.cpu.emitter import Emitter, Pointer, Value, Variable
from sepconv_lab.ops.cpu.plan import VectorPlan
from sepconv_lab.ops.cpu.tiling import TensorArgument

_TILES = 24  # Transformed together, so that each load of a weight serves several.


@dataclass(frozen=True)
class ConvPlan(VectorPlan):
    inputs: int
    outputs: int  # Rounded up to whole vectors.

    @property
    def vectors(self) -> int:
        """Output vectors in flight."""
        return next(n for n in (4, 2, 1) if n <= self.processor.registers // 8 and self.outputs % (n * self.lanes) == 0)


def conv3x3(features: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """`F.conv2d(..., padding=1)` with no gradient, for float32 features whose channels are a multiple of 16."""
    batch, inputs, height, width = features.shape
    padding = -len(weight) % 16
    plan = ConvPlan(runtime.host_processor(), 4, inputs, len(weight) + padding)
    blocks = F.pad(weight, (0, 0, 0, 0, 0, 0, 0, padding)).reshape(-1, plan.vectors * plan.lanes, inputs, 9)
    transformed = _weight_transform() @ blocks.permute(3, 0, 2, 1).reshape(9, -1)
    if features.stride(1) != 1:
        features = features.contiguous(memory_format=torch.channels_last)
    out = runtime.empty((batch, plan.outputs, height, width), torch.float32, channels_last=True)
    bias = F.pad(bias, (0, padding)).contiguous()
    with torch.profiler.record_function("winograd"):
        runtime.run(
            winograd_kernel, plan, [batch, height, width, transformed.data_ptr(), bias.data_ptr(), features, out]
        )
    return out[:, : len(weight)]


@functools.cache
def _weight_transform() -> Tensor:
    rows = [[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]
    along_one_axis = torch.tensor(rows, dtype=torch.float64, device="cpu") / 24
    return torch.kron(along_one_axis, along_one_axis).float()


def _input_transform(d: Sequence[Value]) -> list[Value]:
    add = _scaled_add(d[0].emitter)
    even, odd, wide_even, wide_odd = add(-4, d[2], d[4]), add(-4, d[1], d[3]), d[4] - d[2], d[3] - d[1]
    first, last = add(4, d[0], add(-5, d[2], d[4])), add(4, d[1], add(-5, d[3], d[5]))
    return [first, even + odd, even - odd, add(2, wide_odd, wide_even), add(-2, wide_odd, wide_even), last]


def _output_transform(m: Sequence[Value]) -> list[Value]:
    add = _scaled_add(m[0].emitter)
    even, odd, wide_even, wide_odd = m[1] + m[2], m[1] - m[2], m[3] + m[4], m[3] - m[4]
    return [m[0] + even + wide_even, add(2, wide_odd, odd), add(4, wide_even, even), add(8, wide_odd, odd) + m[5]]


def _scaled_add(emit: Emitter) -> Callable[[float, Value, Value], Value]:
    return lambda scale, vector, addend: emit.fma(emit.constant(float(scale)), vector, addend)


def _both_axes(
    transform: Callable[[Sequence[Value]], list[Value]], load: Callable[[int, int], Value]
) -> list[list[Value]]:
    """The transform of a 6x6 square, indexed [column][row]."""
    rows = [transform([load(row, column) for column in range(6)]) for row in range(6)]
    return [transform(column) for column in zip(*rows, strict=True)]


def winograd_kernel(emit: Emitter, plan: ConvPlan) -> None:
    batch, height, width = (emit.argument() for _ in range(3))
    weights, bias = emit.pointer(emit.argument()), emit.pointer(emit.argument())
    features, out = TensorArgument(emit), TensorArgument(emit)
    # [position in the square, tile, channel]. The extra line keeps the positions in different cache sets.
    input_plane, output_plane = _TILES * plan.inputs + 16, _TILES * plan.outputs + 16
    inputs, outputs = emit.scratch(36 * input_plane), emit.scratch(36 * output_plane)
    zeros, discarded = emit.scratch(plan.inputs), emit.scratch(plan.outputs)
    zeros.clear(plan.inputs)
    across, down = (width + 3) // 4, (height + 3) // 4
    tile_count = batch * down * across

    def pixels(tensor: TensorArgument, tile: Value, reach: range, outside: Pointer) -> dict[tuple[int, int], Pointer]:
        tile = emit.min(tile, tile_count - 1)
        y, x = tile // across % down * 4 + reach.start, tile % across * 4 + reach.start
        corner = tensor.at(tile // (across * down), 0, y, x)
        return {
            (row, column): (corner + tensor.strides[2] * row + tensor.strides[3] * column).only_if(
                (y + row).is_index_of(height) & (x + column).is_index_of(width), outside
            )
            for row, column in product(range(len(reach)), repeat=2)
        }

    def transform_input(tile: Value, target: Pointer) -> None:
        sources = pixels(features, tile, range(-1, 5), zeros)
        with emit.loop(0, plan.inputs, plan.lanes) as channel:
            square = _both_axes(_input_transform, lambda row, column: sources[row, column][channel])
            for row, column in sources:
                (target + channel)[(row * 6 + column) * input_plane] = square[column][row]

    def transform_output(tile: Value, source: Pointer) -> None:
        targets = pixels(out, tile, range(4), discarded)
        with emit.loop(0, plan.outputs, plan.lanes) as channel:
            square = _both_axes(
                _output_transform, lambda row, column: (source + channel)[(row * 6 + column) * output_plane]
            )
            for (row, column), target in targets.items():
                target[channel] = square[column][row] + bias[channel]

    with emit.shared_loop((tile_count + (_TILES - 1)) // _TILES) as item:
        with emit.loop(0, _TILES) as tile:
            transform_input(item * _TILES + tile, inputs + tile * plan.inputs)
        with emit.loop(0, 36) as position:
            matrix = weights + position * (plan.inputs * plan.outputs)
            _multiply(emit, plan, inputs + position * input_plane, matrix, outputs + position * output_plane)
        with emit.loop(0, emit.min(_TILES, tile_count - item * _TILES)) as tile:
            transform_output(item * _TILES + tile, outputs + tile * plan.outputs)


def _multiply(emit: Emitter, plan: ConvPlan, tiles: Pointer, matrix: Pointer, result: Pointer) -> None:
    """[tile, input] times [input, output], the latter stored in blocks of columns."""
    block, tile_count = plan.vectors * plan.lanes, 6 if plan.vectors > 1 else 12
    with emit.loop(0, plan.outputs, block) as column, emit.loop(0, _TILES, tile_count) as first:
        sums = [[Variable(emit.constant(0.0)) for _ in range(plan.vectors)] for _ in range(tile_count)]
        with emit.loop(0, plan.inputs) as channel:
            row = matrix + column * plan.inputs + channel * block
            # A share of the next block of weights, which would otherwise miss the cache when its turn comes.
            (row + block * plan.inputs + first * block // _TILES).prefetch()
            vectors = [row[n * plan.lanes] for n in range(plan.vectors)]
            for tile, accumulators in enumerate(sums):
                value = (tiles + first * plan.inputs + channel + tile * plan.inputs).broadcast()
                for accumulator, vector in zip(accumulators, vectors, strict=True):
                    accumulator.add_product(value, vector)
        for tile, n in product(range(tile_count), range(plan.vectors)):
            (result + first * plan.outputs + column)[tile * plan.outputs + n * plan.lanes] = sums[tile][n].value
