"""Walks the output in blocks and tiles, and moves their operands to and from dense scratch memory."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from sepconv_lab.ops.compiler.emitter import Emitter, Index, Pointer, TensorArgument, Value, Variable
from sepconv_lab.ops.separable.cpu.variant import Variant


@dataclass(frozen=True)
class Region:
    sample: Value
    y: Value
    x: Value
    rows: Value
    columns: Value


@dataclass(frozen=True)
class Tile:
    sample: Value
    y: Value
    x: Value
    in_block: Value  # Where its window starts in the block's copy of the image.
    next_y: Value
    next_x: Value


class Tiling:
    """A row's last tile is moved left to end at the edge, so no load or store needs a mask."""

    def __init__(self, emit: Emitter, variant: Variant) -> None:
        self.emit, self.variant = emit, variant
        self.batch, self.height, self.width, self.block_rows = (emit.argument() for _ in range(4))
        self.image_height, self.image_width, self.top, self.left = (emit.argument() for _ in range(4))

    @contextlib.contextmanager
    def blocks(self) -> Iterator[Region]:
        emit, columns = self.emit, self.variant.block_columns
        across = (self.width + (columns - 1)) // columns
        down = (self.height + self.block_rows - 1) // self.block_rows
        with emit.shared_loop(self.batch * down * across) as item:
            y = item // across % down * self.block_rows
            x = emit.min(item % across * columns, self.width - self.variant.lanes)
            sizes = emit.min(self.block_rows, self.height - y), emit.min(columns, self.width - x)
            yield Region(item // (across * down), y, x, *sizes)

    @contextlib.contextmanager
    def tiles(self, block: Region) -> Iterator[Tile]:
        emit, variant = self.emit, self.variant
        with emit.loop(0, block.rows, variant.rows) as dy, emit.loop(0, block.columns, variant.lanes) as column:
            dx = emit.min(column, block.columns - variant.lanes)
            same_row = column + variant.lanes < block.columns
            y, x = block.y + dy, block.x + dx
            following = emit.select(same_row, y, y + variant.rows), emit.select(same_row, x + variant.lanes, block.x)
            yield Tile(block.sample, y, x, dy * variant.pitch + dx, *following)

    def source_row(self, tile: Tile, row: Index) -> Value:
        """Rows past the bottom repeat the last one, and their results are dropped."""
        return self.emit.min(tile.y + row, self.height - 1)

    @contextlib.contextmanager
    def real_rows(self, tile: Tile) -> Iterator[Value]:
        with self.emit.loop(0, self.emit.min(self.variant.rows, self.height - tile.y)) as row:
            yield row

    def copy_block(self, image: TensorArgument, block: Region, copy: Pointer) -> None:
        """Copy the pixels that a block reads. This is where borders are replicated."""
        emit, variant = self.emit, self.variant
        first, length = self.left + block.x, block.columns + (variant.taps - 1)
        inside = emit.clamp(0 - first, 0, length)
        outside = emit.clamp(self.image_width - first, inside, length)
        rows = (block.rows + (variant.rows - 1)) // variant.rows * variant.rows + (variant.taps - 1)
        with emit.loop(0, variant.channels) as channel, emit.loop(0, rows) as row:
            y = emit.clamp(self.top + block.y + row, 0, self.image_height - 1)
            source, target = (
                image.at(block.sample, channel, y, 0),
                copy + (channel * variant.plane + row * variant.pitch),
            )
            # Left to right, so that what a whole vector writes in excess is overwritten.
            with emit.loop(0, inside, variant.lanes) as x:
                target[x] = source.broadcast()
            (target + inside).copy_from(source + (first + inside), outside - inside)
            with emit.loop(outside, length, variant.lanes) as x:
                target[x] = (source + (self.image_width - 1)).broadcast()

    def prefetch_rows(self, start: Pointer, count: int) -> None:
        """Rows of a tile's window in the block's copy, which with many channels outgrows the nearer caches."""
        line = 64 // self.variant.itemsize
        for row in range(count):
            for column in range(0, self.variant.taps + self.variant.lanes + line - 2, line):
                (start + (row * self.variant.pitch + column)).prefetch(level=1)


class Prefetcher:
    """Fetches the next tile's kernels during this one's arithmetic, a row of one tensor per run of a hot loop.

    A hardware prefetcher follows neither a planar kernel's K distant rows nor the short bursts of a taps-last one.
    """

    def __init__(self, tiling: Tiling, tensors: Sequence[TensorArgument], tile: Tile) -> None:
        self.tiling, self.tensors, self.tile = tiling, tensors, tile
        self.turn = Variable(tiling.emit.integer(0))

    def next_stream(self) -> Callable[[Value], None]:
        """A function to call with each of the hot loop's K steps."""
        emit, variant, tile, turn = self.tiling.emit, self.tiling.variant, self.tile, self.turn.value
        if variant.has_many_channels:  # The kernels are then a small part of what is read.
            return lambda _: None
        self.turn.value += 1
        start, stride = Variable(Value(emit, self.tensors[0].base.raw)), Variable(emit.integer(0))
        for index, tensor in enumerate(self.tensors):
            with emit.when(turn // variant.rows < index + 1), emit.when(emit.integer(index - 1) < turn // variant.rows):
                y = emit.min(tile.next_y + turn % variant.rows, self.tiling.height - 1)
                x = tile.next_x if variant.taps_last else tile.next_x + (variant.lanes - 1)
                start.value = Value(emit, tensor.at(tile.sample, 0, y, x).raw)
                stride.value = emit.integer(variant.lanes) if variant.taps_last else tensor.strides[1]
        return lambda step: (Pointer(emit, start.value.raw) + step * stride.value).prefetch()


class PackedKernel:
    """A tile's kernels in scratch memory, as one vector per position and row.

    A *banded* kernel is indexed by image row rather than by tap: output row r holds tap i at position
    r + i, and zero elsewhere. That lets all rows of a tile share each load of the image.
    """

    def __init__(self, tiling: Tiling, banded: bool) -> None:
        self.tiling, self.emit, self.variant, self.banded = tiling, tiling.emit, tiling.variant, banded
        self.positions = self.variant.span if banded else self.variant.taps
        self.memory = self.emit.scratch(self.positions * self.variant.rows * self.variant.lanes)
        self.clear()

    def at(self, position: Index, row: Index = 0) -> Pointer:
        return self.memory + position * self.variant.rows * self.variant.lanes + row * self.variant.lanes

    def _tap(self, tap: Index, row: Value) -> Pointer:
        return self.at(tap + row if self.banded else tap, row)

    def clear(self) -> None:
        self.memory.clear(self.positions * self.variant.rows * self.variant.lanes)

    def sums(self) -> list[Value]:
        """Of each row's taps."""
        sums = [Variable(self.emit.constant(0.0)) for _ in range(self.variant.rows)]
        with self.emit.loop(0, self.positions) as position:
            for row, total in enumerate(sums):
                total.value += self.at(position)[row * self.variant.lanes]
        return [total.value for total in sums]

    def _squares(self) -> Iterator[tuple[Value, int]]:
        """Groups of taps to transpose. The last overlaps its neighbour, to stay a whole vector."""
        count = min(self.variant.lanes, self.variant.taps)
        with self.emit.loop(0, self.variant.taps, count) as first:
            yield self.emit.min(first, self.variant.taps - count), count

    def load(self, tensor: TensorArgument, tile: Tile) -> None:
        emit, variant = self.emit, self.variant
        with emit.loop(0, variant.rows) as row:
            source = tensor.at(tile.sample, 0, self.tiling.source_row(tile, row), tile.x)
            if not variant.taps_last:
                with emit.loop(0, variant.taps) as index:
                    self._tap(index, row)[0] = source[index * tensor.strides[1]]
                return
            for first, count in self._squares():
                pixels = [
                    (source + first + tensor.strides[3] * lane).load_first(count) for lane in range(variant.lanes)
                ]
                for tap, vector in enumerate(emit.transpose(pixels)[:count]):
                    self._tap(first, row)[tap * variant.rows * variant.lanes] = vector

    def store(self, tensor: TensorArgument, tile: Tile) -> None:
        emit, variant = self.emit, self.variant
        with self.tiling.real_rows(tile) as row:
            target = tensor.at(tile.sample, 0, tile.y + row, tile.x)
            if not variant.taps_last:
                with emit.loop(0, variant.taps) as tap:
                    target[tap * tensor.strides[1]] = self._tap(tap, row)[0]
                return
            for first, count in self._squares():
                taps = [
                    self._tap(first, row)[min(n, count - 1) * variant.rows * variant.lanes]
                    for n in range(variant.lanes)
                ]
                for lane, vector in enumerate(emit.transpose(taps)):
                    (target + first + tensor.strides[3] * lane).store_first(count, vector)
