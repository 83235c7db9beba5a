"""Moves tiles between channels-last tensors and scratch memory, transforming them on the way.

Neighbouring tiles share columns, so a run of them is transformed down its columns once, into a strip.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from sepconv_lab.ops.compiler.emitter import Emitter, Pointer, TensorArgument, Value, Variable
from sepconv_lab.ops.compiler.processor import VectorVariant
from sepconv_lab.ops.winograd.transforms import Transform, output_transform

TILES = 24  # Transformed together, so that each load of a weight serves several.


@dataclass(frozen=True)
class ConvVariant(VectorVariant):
    inputs: int
    outputs: int
    activates: bool = False  # The input passes through a leaky ReLU as it is read.
    flipped: bool = False  # The input's gradient, whose inputs are the weights' outputs.
    gates: bool = False  # That gradient passes back through a leaky ReLU as it is written.

    @property
    def is_narrow(self) -> bool:
        """Each thread then transforms the weights for itself, which costs less than a launch."""
        return self.inputs * self.outputs <= 64 * 64

    @property
    def weight_floats(self) -> int:
        return 36 * self.inputs * self.whole(self.outputs)

    def whole(self, channels: int) -> int:
        """Rounded up to whole vectors."""
        return channels + -channels % self.lanes

    def vectors(self, channels: int) -> int:
        """How many of a row's vectors are in flight."""
        count = self.whole(channels) // self.lanes
        return next(n for n in (4, 3, 2, 1) if n <= max(3, self.processor.registers // 8) and count % n == 0)


class Squares:
    """[position in the square, tile, channel], in scratch memory."""

    def __init__(self, emit: Emitter, variant: ConvVariant, channels: int) -> None:
        self.channels, self.pitch = channels, variant.whole(channels)
        self.plane = TILES * self.pitch + 16  # The extra line keeps the positions in different cache sets.
        self.memory = emit.scratch(36 * self.plane)


@dataclass(frozen=True)
class Run:
    """Tiles side by side."""

    sample: Value
    y: Value
    x: Value
    tiles: Value
    first: Value  # Its place in the group.


class Grid:
    """The 4x4 tiles of a batch, in groups of `TILES`."""

    def __init__(self, emit: Emitter) -> None:
        self.emit = emit
        self.batch, self.height, self.width = (emit.argument() for _ in range(3))
        self.across, self.down = (self.width + 3) // 4, (self.height + 3) // 4
        self.count = self.batch * self.down * self.across
        self.groups = (self.count + (TILES - 1)) // TILES
        self.strip = emit.scratch((4 * TILES + 2) * 6 * emit.lanes)  # [column, row]

    def size(self, group: Value) -> Value:
        return self.emit.min(TILES, self.count - group * TILES)

    @contextlib.contextmanager
    def _runs(self, group: Value) -> Iterator[Run]:
        emit, done = self.emit, Variable(self.emit.integer(0))
        line, place = Variable(group * TILES // self.across), Variable(group * TILES % self.across)
        with emit.while_(lambda: done.value < self.size(group)):
            tiles = emit.min(self.size(group) - done.value, self.across - place.value)
            yield Run(line.value // self.down, line.value % self.down * 4, place.value * 4, tiles, done.value)
            done.value, line.value, place.value = done.value + tiles, line.value + 1, emit.integer(0)

    def prefetcher(self, group: Value, tensors: list[tuple[TensorArgument, int]], below: int = 0) -> Callable[[], None]:
        """Each call fetches the next of a group's tiles: transforms wait on memory, and products leave it idle."""
        emit, line = self.emit, group * TILES // self.across
        sample, y, x = map(Variable, (line // self.down, line % self.down * 4, group * TILES % self.across * 4))

        def fetch() -> None:
            for tensor, channels in tensors:
                corner = tensor.at(sample.value, 0, y.value + below, x.value)
                for row in range(4):
                    for offset in range(0, 4 * channels if channels <= 64 else 0, 16):
                        (corner + tensor.strides[2] * row + offset).prefetch()
            same_line = x.value + 4 < self.width
            x.value, y.value = emit.select(same_line, x.value + 4, 0), emit.select(same_line, y.value, y.value + 4)

        return fetch

    def row(self, tensor: TensorArgument, run: Run, y: int, channel: Value) -> Pointer:
        """Moved inside the tensor, if need be."""
        return tensor.at(run.sample, 0, self.emit.clamp(run.y + y, 0, self.height - 1), 0) + channel

    def read(
        self,
        tensor: TensorArgument,
        group: Value,
        reach: range,
        transform: Transform,
        target: Squares,
        slope: Value | None = None,
    ) -> None:
        """Transform a group's tiles, with zeros around the tensor."""
        emit, lanes, zero = self.emit, self.emit.lanes, self.emit.constant(0.0)
        with self._runs(group) as run:
            has_row = [emit.in_every_lane((run.y + y).is_index_of(self.height)) for y in reach]
            start, columns = run.x + reach.start, run.tiles * 4 + (len(reach) - 4)
            first, last = emit.select(start < 0, 1, 0), emit.min(columns, self.width - start)
            for channel, count in emit.groups(target.channels, lanes):
                rows = [self.row(tensor, run, y, channel) for y in reach]
                self.strip.clear(6 * lanes)
                (self.strip + last * (6 * lanes)).clear((columns - last) * (6 * lanes))
                with emit.loop(first, last) as column:
                    pixels = [(row + tensor.strides[3] * (start + column)).load_first(count) for row in rows]
                    if slope is not None:
                        pixels = [emit.select(pixel < 0.0, pixel * slope, pixel) for pixel in pixels]
                    pixels = [
                        emit.select(real, pixel, zero) if y else pixel
                        for y, real, pixel in zip(reach, has_row, pixels, strict=True)
                    ]
                    for y, vector in enumerate(transform(pixels)):
                        (self.strip + column * (6 * lanes))[y * lanes] = vector
                with emit.loop(0, run.tiles) as tile:
                    source = self.strip + tile * (4 * 6 * lanes)
                    square = target.memory + (run.first + tile) * target.pitch + channel
                    for y in range(6):
                        for x, vector in enumerate(transform([source[(6 * n + y) * lanes] for n in range(len(reach))])):
                            square[(6 * y + x) * target.plane] = vector

    def write(
        self,
        source: Squares,
        group: Value,
        tensor: TensorArgument,
        finisher: Callable[[Run, Value, int], Callable[[Value, int, Value], Value]],
    ) -> None:
        """The way back. `finisher(run, channel, lanes)` makes the last step, of a vector, its row and its column."""
        emit, lanes = self.emit, self.emit.lanes
        with self._runs(group) as run:
            for channel, count in emit.groups(source.channels, lanes):
                with emit.loop(0, run.tiles) as tile:
                    square = source.memory + (run.first + tile) * source.pitch + channel
                    for y in range(6):
                        line = output_transform([square[(6 * y + x) * source.plane] for x in range(6)])
                        for x, vector in enumerate(line):
                            (self.strip + tile * (4 * 6 * lanes))[(6 * x + y) * lanes] = vector
                rows, finish = [self.row(tensor, run, y, channel) for y in range(4)], finisher(run, channel, count)
                with emit.loop(0, emit.min(run.tiles * 4, self.width - run.x)) as column:
                    place, line_at = run.x + column, self.strip + column * (6 * lanes)
                    pixels = output_transform([line_at[y * lanes] for y in range(6)])
                    # Upwards: a row below the tensor lands on its last one, and the true one then overwrites it.
                    for y in reversed(range(4)):
                        (rows[y] + tensor.strides[3] * place).store_first(count, finish(pixels[y], y, place))
