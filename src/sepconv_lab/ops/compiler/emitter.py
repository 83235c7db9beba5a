"""A small language for vector kernels. Running a kernel's Python function writes its LLVM IR.

Python's own `for` and `if` therefore happen at compile time, and unroll; `Emitter.loop` and
`Emitter.when` happen at run time.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

_INT, _INT32, _BYTE = ir.IntType(64), ir.IntType(32), ir.IntType(8)


def _operator(on_integers: str, on_vectors: str = "", reflected: bool = False) -> Callable[[Value, Operand], Value]:
    def apply(self: Value, other: Operand) -> Value:
        operands = (self.raw, self.emitter.raw(other))[:: -1 if reflected else 1]
        instruction = on_integers if self.raw.type == _INT else on_vectors
        return Value(self.emitter, getattr(self.emitter.builder, instruction)(*operands))

    return apply


@dataclass(frozen=True, eq=False)
class Value:
    """A 64-bit integer, a condition or a vector of floats, known at run time."""

    emitter: Emitter
    raw: Any

    __add__ = _operator("add", "fadd")
    __radd__ = _operator("add", "fadd")
    __sub__ = _operator("sub", "fsub")
    __rsub__ = _operator("sub", "fsub", reflected=True)
    __mul__ = _operator("mul", "fmul")
    __rmul__ = _operator("mul", "fmul")
    __floordiv__ = _operator("sdiv")
    __mod__ = _operator("srem")
    __and__ = _operator("and_", "and_")
    __truediv__ = _operator("", "fdiv")

    def __lt__(self, other: Operand) -> Value:
        builder = self.emitter.builder
        compare = builder.icmp_signed if self.raw.type == _INT else builder.fcmp_ordered
        return Value(self.emitter, compare("<", self.raw, self.emitter.raw(other)))

    def is_index_of(self, size: Value) -> Value:
        return Value(self.emitter, self.emitter.builder.icmp_unsigned("<", self.raw, size.raw))


Index = Value | int
Operand = Value | int | float  # A float stands for a vector of it.


@dataclass(frozen=True, eq=False)
class Pointer:
    """The address of floats. `pointer[n]` is the vector that starts n floats further on."""

    emitter: Emitter
    raw: Any

    def __add__(self, floats: Index) -> Pointer:
        emitter = self.emitter
        return Pointer(emitter, emitter.builder.gep(self.raw, [emitter.raw(floats)]))

    def _to(self, kind: Any) -> Any:
        """Pointers have types, which later versions of LLVM ignore, and that of llvmlite 0.43 needs."""
        return self.emitter.builder.bitcast(self.raw, kind.as_pointer())

    def __getitem__(self, floats: Index) -> Value:
        return Value(self.emitter, self.emitter.builder.load((self + floats)._to(self.emitter.vector), align=1))

    def __setitem__(self, floats: Index, vector: Value) -> None:
        self.emitter.builder.store(vector.raw, (self + floats)._to(vector.raw.type), align=1)

    def broadcast(self) -> Value:
        emitter = self.emitter
        scalar = emitter.builder.load(self.raw)
        vector = Value(emitter, emitter.builder.insert_element(emitter.constant(0.0).raw, scalar, _INT32(0)))
        return emitter.shuffle(vector, vector, [0] * emitter.lanes)

    def integer(self) -> Value:
        """The whole number that one float holds."""
        builder = self.emitter.builder
        return Value(self.emitter, builder.fptosi(builder.load(self.raw), _INT))

    def bits(self) -> Value:
        """The integer that `Emitter.as_bits` has put in one float's place."""
        builder, stored = self.emitter.builder, ir.IntType(8 * self.emitter.itemsize)
        return Value(self.emitter, builder.zext(builder.load(self._to(stored)), _INT))

    def load_first(self, count: int) -> Value:
        """A vector of `count` floats and then zeros, which touches no memory past them."""
        emitter = self.emitter
        if count & (count - 1):  # No one plain load has this size.
            name = f"llvm.masked.load.{emitter.vector_name}.p0{emitter.vector_name}"
            operands = self._to(emitter.vector), _INT32(1), emitter.first_lanes(count), emitter.constant(0.0).raw
            return emitter.call(name, emitter.vector, *operands)
        part = emitter.builder.load(self._to(ir.VectorType(emitter.scalar, count)), align=1)
        zeros = Value(emitter, ir.Constant(part.type, None))
        return emitter.shuffle(Value(emitter, part), zeros, [min(lane, count) for lane in range(emitter.lanes)])

    def store_first(self, count: int, vector: Value) -> None:
        """As two plain stores that overlap, since a masked store is many times slower on AMD's AVX2."""
        emitter, size = self.emitter, 1 << (count.bit_length() - 1)
        for first in {0, count - size}:
            part = emitter.shuffle(vector, vector, range(first, first + size))
            emitter.builder.store(part.raw, (self + first)._to(part.raw.type), align=1)

    def clear(self, floats: Index) -> None:
        with self.emitter.loop(0, floats, self.emitter.lanes) as offset:
            self[offset] = self.emitter.constant(0.0)

    def copy_from(self, source: Pointer, floats: Value) -> None:
        size = floats * self.emitter.itemsize
        operands = self._to(_BYTE), source._to(_BYTE), size.raw, ir.IntType(1)(0)
        self.emitter.call("llvm.memcpy.p0i8.p0i8.i64", ir.VoidType(), *operands)

    def prefetch(self, level: int = 2) -> None:
        """Start bringing this line into that level of the cache. Any address is safe."""
        self.emitter.call("llvm.prefetch.p0i8", ir.VoidType(), self._to(_BYTE), _INT32(0), _INT32(4 - level), _INT32(1))


class Variable:
    """A value that changes inside a run-time loop. LLVM keeps it in a register."""

    def __init__(self, initial: Value) -> None:
        self.emitter, self.type = initial.emitter, initial.raw.type
        with self.emitter.builder.goto_entry_block():
            self.slot = self.emitter.builder.alloca(self.type)
        self.value = initial

    @property
    def value(self) -> Value:
        return Value(self.emitter, self.emitter.builder.load(self.slot))

    @value.setter
    def value(self, new: Value) -> None:
        self.emitter.builder.store(new.raw, self.slot)

    def add_product(self, left: Value, right: Value) -> None:
        self.value = self.emitter.fma(left, right, self.value)


class Emitter:
    """Writes `void kernel(int64 *arguments)`, which every thread runs.

    The first two arguments are counters that the threads share; `argument()` reads the others in order.
    """

    def __init__(self, lanes: int, itemsize: int) -> None:
        self.lanes, self.itemsize = lanes, itemsize
        self.scalar = ir.FloatType() if itemsize == 4 else ir.DoubleType()
        self.vector = ir.VectorType(self.scalar, lanes)
        self.vector_name = f"v{lanes}f{8 * itemsize}"
        self.module = ir.Module()
        self.function = ir.Function(self.module, ir.FunctionType(ir.VoidType(), [_INT.as_pointer()]), "kernel")
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        body = self.function.append_basic_block()
        self.builder.branch(body)
        self.builder.position_at_end(body)
        self.scratch_floats = 0
        self._arguments_read = 2
        self._scratch = self.pointer(self.argument() + self.argument() * self._count(0))

    def finish(self) -> str:
        self.builder.ret_void()
        return str(self.module)

    def _slot(self, position: int) -> Any:
        return self.builder.gep(self.function.args[0], [_INT(position)])

    def _count(self, counter: int) -> Value:
        return Value(self, self.builder.atomic_rmw("add", self._slot(counter), _INT(1), "monotonic"))

    def argument(self) -> Value:
        self._arguments_read += 1
        return Value(self, self.builder.load(self._slot(self._arguments_read - 1)))

    def pointer(self, address: Value) -> Pointer:
        return Pointer(self, self.builder.inttoptr(address.raw, self.scalar.as_pointer()))

    def scratch(self, floats: int) -> Pointer:
        """Memory of this thread's own, aligned to a cache line."""
        start = self.scratch_floats
        self.scratch_floats += -(-floats // 16) * 16
        return self._scratch + start

    def raw(self, value: Operand) -> Any:
        if isinstance(value, float):
            return self.constant(value).raw
        return _INT(value) if isinstance(value, int) else value.raw

    def integer(self, value: Index) -> Value:
        return Value(self, self.raw(value))

    def constant(self, value: float) -> Value:
        return self.constants([value] * self.lanes)

    def constants(self, values: Sequence[float]) -> Value:
        return Value(self, ir.Constant(self.vector, [float(each) for each in values]))

    def call(self, name: str, result: Any, *operands: Any) -> Value:
        if name not in self.module.globals:
            ir.Function(self.module, ir.FunctionType(result, [operand.type for operand in operands]), name)
        return Value(self, self.builder.call(self.module.globals[name], operands))

    def _vector_intrinsic(self, name: str, *operands: Value) -> Value:
        return self.call(f"llvm.{name}.{self.vector_name}", self.vector, *(operand.raw for operand in operands))

    def first_lanes(self, count: int) -> Any:
        return ir.Constant(ir.VectorType(ir.IntType(1), self.lanes), [int(lane < count) for lane in range(self.lanes)])

    def in_every_lane(self, condition: Value) -> Value:
        """A `select` by this takes no branch."""
        lanes = ir.Constant(ir.VectorType(ir.IntType(1), self.lanes), None)
        first = Value(self, self.builder.insert_element(lanes, condition.raw, _INT32(0)))
        return self.shuffle(first, first, [0] * self.lanes)

    def fma(self, left: Value, right: Value, addend: Value) -> Value:
        return self._vector_intrinsic("fmuladd", left, right, addend)

    def lerp(self, start: Value, end: Value, share: Value) -> Value:
        return self.fma(end - start, share, start)

    def abs(self, vector: Value) -> Value:
        return self._vector_intrinsic("fabs", vector)

    def limit(self, vector: Value, lowest: Value | float, highest: Value | float) -> Value:
        """NaN becomes `lowest`, so that an address made from the result is always safe."""
        low, high = (Value(self, self.raw(each)) for each in (lowest, highest))
        vector = self.select(low < vector, vector, low)
        return self.select(vector < high, vector, high)

    def whole_part(self, vector: Value) -> Value:
        """Towards zero, for floats below 2**31. Not every processor has an instruction for `floor`."""
        whole = self.builder.fptosi(vector.raw, ir.VectorType(_INT32, self.lanes))
        return Value(self, self.builder.sitofp(whole, self.vector))

    def as_bits(self, vector: Value) -> Value:
        """Whole numbers as integers in the floats' places, which are quicker to load as addresses."""
        whole = self.builder.fptosi(vector.raw, ir.VectorType(ir.IntType(8 * self.itemsize), self.lanes))
        return Value(self, self.builder.bitcast(whole, self.vector))

    def first_lane(self, vector: Value) -> Value:
        """A condition from a vector of them, or an integer from a vector of floats."""
        lane = self.builder.extract_element(vector.raw, _INT32(0))
        return Value(self, self.builder.fptosi(lane, _INT) if lane.type == self.scalar else lane)

    def total(self, vector: Value) -> Value:
        """The sum of the lanes, in every lane."""
        for step in (1 << power for power in range(self.lanes.bit_length() - 1)):
            vector = vector + self.shuffle(vector, vector, [lane ^ step for lane in range(self.lanes)])
        return vector

    def totals(self, vectors: Sequence[Value]) -> Value:
        """Lane n is the sum of vector n's lanes. With fewer vectors, runs of lanes take the place of lanes."""
        sums, lanes, step = list(vectors), range(self.lanes), self.lanes // len(vectors)
        while len(sums) > 1:
            own = [n + self.lanes if n & step else n for n in lanes]
            other = [(n ^ step) + self.lanes if n & step else n ^ step for n in lanes]
            pairs = zip(sums[::2], sums[1::2], strict=True)
            sums, step = [self.shuffle(*pair, own) + self.shuffle(*pair, other) for pair in pairs], 2 * step
        return sums[0]

    def ramp(self, first: Value, step: int) -> Value:
        """The floats first, first + step, first + 2 * step, ..."""
        scalar = self.builder.sitofp(first.raw, self.scalar)
        vector = Value(self, self.builder.insert_element(self.constant(0.0).raw, scalar, _INT32(0)))
        return self.shuffle(vector, vector, [0] * self.lanes) + self.constants([step * n for n in range(self.lanes)])

    def select(self, condition: Value, if_true: Operand, if_false: Operand) -> Value:
        return Value(self, self.builder.select(condition.raw, self.raw(if_true), self.raw(if_false)))

    def min(self, left: Index, right: Index) -> Value:
        return self.select(self.integer(left) < right, left, right)

    def clamp(self, value: Value, lowest: Index, highest: Index) -> Value:
        return self.select(value < lowest, lowest, self.min(value, highest))

    def shuffle(self, left: Value, right: Value, lanes: Sequence[int]) -> Value:
        mask = ir.Constant(ir.VectorType(_INT32, len(lanes)), list(lanes))
        return Value(self, self.builder.shuffle_vector(left.raw, right.raw, mask))

    def transpose(self, rows: Sequence[Value]) -> list[Value]:
        """Transpose a square of vectors in registers, by swapping ever smaller off-diagonal blocks."""
        square, lanes = list(rows), range(self.lanes)
        block = self.lanes // 2
        while block:
            for upper in (row for row in lanes if not row & block):
                pair = square[upper], square[upper + block]
                square[upper] = self.shuffle(*pair, [n + self.lanes - block if n & block else n for n in lanes])
                square[upper + block] = self.shuffle(*pair, [n + self.lanes if n & block else n + block for n in lanes])
            block //= 2
        return square

    def when(self, condition: Value) -> contextlib.AbstractContextManager[object]:
        return self.builder.if_then(condition.raw)

    @contextlib.contextmanager
    def while_(self, condition: Callable[[], Value]) -> Iterator[None]:
        test, body, done = (self.function.append_basic_block() for _ in range(3))
        self.builder.branch(test)
        self.builder.position_at_end(test)
        self.builder.cbranch(condition().raw, body, done)
        self.builder.position_at_end(body)
        yield
        self.builder.branch(test)
        self.builder.position_at_end(done)

    @contextlib.contextmanager
    def loop(self, start: Index, stop: Index, step: Index = 1) -> Iterator[Value]:
        counter = Variable(self.integer(start))
        with self.while_(lambda: counter.value < stop):
            yield counter.value
            counter.value += step

    def groups(self, count: int, size: int) -> Iterator[tuple[Value, int]]:
        """(start, length) of groups that cover `count`: a run-time loop of whole ones, then the remainder."""
        whole = count - count % size
        if whole:
            with self.loop(0, whole, size) as start:
                yield start, size
        if whole < count:
            yield self.integer(whole), count - whole

    def even_groups(self, count: int, most: int) -> Iterator[tuple[Value, int]]:
        """`groups` that differ in length by one at most, since a short one would wait on its few accumulators."""
        length, longer = divmod(count, -(-count // most))
        middle = longer * (length + 1)
        for start, stop, size in ((0, middle, length + 1), (middle, count, length)):
            if start < stop:
                with self.loop(start, stop, size) as first:
                    yield first, size

    @contextlib.contextmanager
    def shared_loop(self, count: Value) -> Iterator[Value]:
        """A loop whose iterations go to whichever thread is free."""
        item = Variable(self._count(1))
        with self.while_(lambda: item.value < count):
            yield item.value
            item.value = self._count(1)


class TensorArgument:
    """A 4-D tensor, passed as its address and strides."""

    def __init__(self, emit: Emitter) -> None:
        self.base = emit.pointer(emit.argument())
        self.strides = [emit.argument() for _ in range(4)]

    def at(self, *index: Index) -> Pointer:
        pointer = self.base
        for position, stride in zip(index, self.strides, strict=True):
            pointer += stride * position
        return pointer
