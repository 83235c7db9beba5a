"""One level of the motion search: each 8x8 patch of one grey image is looked for in another.

A patch tries its neighbours' motion and refines the best by inverse Lucas-Kanade steps. Patches then vote on
each pixel. That much follows dense inverse search (Kroeger et al., 2016); a cost for straying from the
neighbours stands in for its variational stage. A row of a patch is one vector, and every number is a vector
of copies of itself.
"""

import functools
import operator
from collections.abc import Iterable
from dataclasses import dataclass

import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.ops.compiler import runtime
from sepconv_lab.ops.compiler.emitter import Emitter, Pointer, TensorArgument, Value, Variable
from sepconv_lab.ops.compiler.processor import VectorVariant

SIDE, STRIDE = 8, 4
_LINES = range(SIDE)
_PAD, _RIM = 12, 8  # Around the images, in pixels, and around the patches' motion, in patches.
_TRIED = ((0, -1), (-1, 0), (0, 2), (2, 0))  # Rows and columns to the patches whose motion is tried.
_BRIGHTNESS = 0.8 / SIDE**2  # Most of a change in a patch's mean is forgiven: light changes, but so do colours.
_STRAYING, _FARTHEST_STRAY = 0.006, 8.0  # The cost of each pixel from each neighbour's motion, up to an edge.
_UNSEEN_CONTRAST, _UNSEEN = 0.8, 0.3  # Outside the frame is a poor match. Were it a fair one, all would go there.
_SAME_MOTION, _SMALLEST_STEP, _STEPS = 0.5, 0.08, 2
_DAMPING = 0.004  # Keeps a flat patch still, and one on a straight edge from sliding along it.
_NOISE = 0.008
_WINDOW = (0.25, 0.6, 0.9, 1.0, 1.0, 0.9, 0.6, 0.25)


@dataclass(frozen=True)
class SearchVariant(VectorVariant):
    @property
    def lanes(self) -> int:
        return SIDE


def search(source: Tensor, target: Tensor, start: Tensor, sweeps: int) -> Tensor:
    """Each pixel's (x, y) travel, [N, 2, H, W], between two [N, 1, H, W] float32 images in 0..1.

    `start` is a first candidate for each square of `STRIDE` pixels. Sweeps run forwards and backwards in turn.
    """
    count, _, height, width = source.shape
    source, target = (F.pad(each, (_PAD,) * 4, mode="replicate").contiguous() for each in (source, target))
    motion = F.pad(start, (_RIM,) * 4, mode="replicate").contiguous()
    votes = source.new_zeros(count, 3, *source.shape[2:])
    arguments: list[int | Tensor] = [count, height, width, sweeps, source, target, motion, votes]
    runtime.run(search_kernel, SearchVariant(runtime.host_processor(), 4), arguments)
    votes = votes[..., _PAD:-_PAD, _PAD:-_PAD]
    return votes[:, :2] / votes[:, 2:]


class _Level:
    def __init__(self, emit: Emitter) -> None:
        self.count, self.height, self.width, self.sweeps = (emit.argument() for _ in range(4))
        self.source, self.target, self.motion, self.votes = (TensorArgument(emit) for _ in range(4))


class _Patch:
    """One visit to a patch, and the best motion found so far."""

    def __init__(self, emit: Emitter, level: _Level, image: Value, row: Value, column: Value) -> None:
        self.emit, self.level, self.image, self.pitch = emit, level, image, level.source.strides[2]
        self.top, self.left = (index * STRIDE + (_PAD - (SIDE - STRIDE) // 2) for index in (row, column))
        self.pixels = level.source.at(image, 0, self.top, 0) + self.left
        self.stored = [level.motion.at(image, axis, row + _RIM, 0) + (column + _RIM) for axis in range(2)]
        self.neighbours = [self._around(each) for each in self.stored]
        lines = [self.pixels[self.pitch * n] for n in _LINES]
        mean = self._total(lines) * (1 / SIDE**2)
        self.unseen = self._total(emit.abs(each - mean) for each in lines) * _UNSEEN_CONTRAST + _UNSEEN
        self.x, self.y = (Variable(each.broadcast()) for each in self.stored)
        self.cost, self.mismatch = Variable(emit.constant(1e30)), Variable(emit.constant(0.0))
        self.errors = emit.scratch(SIDE * SIDE)

    def _total(self, lines: Iterable[Value]) -> Value:
        return self.emit.total(functools.reduce(operator.add, lines))

    def _around(self, centre: Pointer) -> Value:
        above, beside, below = (centre[self.level.motion.strides[2] * n - 1] for n in (-1, 0, 1))
        six = self.emit.shuffle(above, below, [0, 1, 2, 8, 9, 10, 0, 0])
        return self.emit.shuffle(six, beside, [0, 1, 2, 3, 4, 5, 8, 10])

    def _place(self, travel: Value, start: Value, size: Value) -> tuple[Value, Value, Value]:
        """Along one axis: a whole pixel that is safe to read, the fraction past it, and whether it is in the frame."""
        emit, wanted = self.emit, travel + self.emit.ramp(start, 0)
        limited = emit.limit(wanted, 0.0, emit.ramp(size + (2 * _PAD - SIDE - 1), 0))
        whole, first = emit.whole_part(limited), _PAD - SIDE // 2
        inside = (emit.constant(first) < wanted) & (wanted < emit.ramp(size + first, 0))
        return emit.first_lane(whole), limited - whole, emit.first_lane(inside)

    def attempt(self, x: Value, y: Value) -> Value:
        """Keep this motion if it is better, and say whether it was."""
        emit, pitch = self.emit, self.pitch
        across, right, inside_x = self._place(x, self.left, self.level.width)
        down, lower, inside_y = self._place(y, self.top, self.level.height)
        corner, inside = self.level.target.at(self.image, 0, down, 0) + across, inside_x & inside_y
        found = [emit.lerp(corner[pitch * n], corner[pitch * n + 1], right) for n in range(SIDE + 1)]
        errors = self._without_brightness(
            [emit.lerp(found[n], found[n + 1], lower) - self.pixels[pitch * n] for n in _LINES]
        )
        mismatch = emit.select(inside, self._total(map(emit.abs, errors)), self.unseen)
        distances = emit.abs(self.neighbours[0] - x) + emit.abs(self.neighbours[1] - y)
        cost = emit.total(emit.limit(distances, 0.0, _FARTHEST_STRAY)) * _STRAYING + mismatch
        with emit.when(better := emit.first_lane(cost < self.cost.value)):
            self.x.value, self.y.value, self.cost.value, self.mismatch.value = x, y, cost, mismatch
            for n in _LINES:
                self.errors[n * SIDE] = emit.select(inside, errors[n], 0.0)
        return better

    def _without_brightness(self, lines: list[Value]) -> list[Value]:
        offset = self._total(lines) * _BRIGHTNESS
        return [each - offset for each in lines]

    def try_neighbours(self, way: Value) -> None:
        emit = self.emit
        self.attempt(self.x.value, self.y.value)
        for rows, columns in _TRIED:
            x, y = ((each + (self.level.motion.strides[2] * rows + columns) * way).broadcast() for each in self.stored)
            with emit.when(self._is_longer(x - self.x.value, y - self.y.value, _SAME_MOTION)):
                self.attempt(x, y)

    def _is_longer(self, x: Value, y: Value, length: float) -> Value:
        return self.emit.first_lane(self.emit.constant(length) < self.emit.abs(x) + self.emit.abs(y))

    def refine(self) -> None:
        emit, pixels, pitch = self.emit, self.pixels, self.pitch
        across, down = emit.scratch(SIDE * SIDE), emit.scratch(SIDE * SIDE)
        for slopes, step in ((across, emit.integer(1)), (down, pitch)):
            lines = [(pixels[pitch * n + step] - pixels[pitch * n - step]) * 0.5 for n in _LINES]
            for n, line in enumerate(self._without_brightness(lines)):
                slopes[n * SIDE] = line

        def dot(left: Pointer, right: Pointer) -> Value:
            return self._total(left[n * SIDE] * right[n * SIDE] for n in _LINES)

        xx, xy, yy = dot(across, across) + _DAMPING, dot(across, down), dot(down, down) + _DAMPING
        inverse, steps = emit.constant(1.0) / (xx * yy - xy * xy), Variable(emit.integer(_STEPS))
        with emit.while_(lambda: emit.integer(0) < steps.value):
            error_x, error_y = dot(across, self.errors), dot(down, self.errors)
            x, y = (yy * error_x - xy * error_y) * inverse, (xx * error_y - xy * error_x) * inverse
            remaining, steps.value = steps.value - 1, emit.integer(0)
            with emit.when(self._is_longer(x, y, _SMALLEST_STEP)):
                steps.value = emit.select(self.attempt(self.x.value - x, self.y.value - y), remaining, 0)

    def store(self) -> None:
        for stored, best in zip(self.stored, (self.x, self.y), strict=True):
            stored.store_first(1, best.value)

    def vote(self) -> None:
        """Most strongly on the pixels that its motion explains, which keeps edges sharper than patches."""
        emit, floor = self.emit, self.mismatch.value * (0.5 / SIDE**2) + _NOISE
        for n in _LINES:
            doubt = emit.abs(self.errors[n * SIDE]) + floor
            weight = emit.constants([each * _WINDOW[n] for each in _WINDOW]) / (doubt * doubt)
            for plane, vote in enumerate([self.x.value * weight, self.y.value * weight, weight]):
                tally = self.level.votes.at(self.image, plane, self.top + n, 0) + self.left
                tally[0] = tally[0] + vote


def search_kernel(emit: Emitter, _variant: SearchVariant) -> None:
    level = _Level(emit)
    rows, columns = ((side + (STRIDE - 1)) // STRIDE for side in (level.height, level.width))
    with emit.shared_loop(level.count) as image, emit.loop(0, level.sweeps) as sweep:
        backwards = sweep % 2
        way = 1 - backwards * 2
        with emit.loop(0, rows) as row, emit.loop(0, columns) as column:
            place = backwards * (rows - 1) + row * way, backwards * (columns - 1) + column * way
            patch = _Patch(emit, level, image, *place)
            patch.try_neighbours(way)
            patch.refine()
            patch.store()
            with emit.when(level.sweeps - 2 < sweep):
                patch.vote()
