"""A tile's way into and out of the 6x6 square in which a convolution is an elementwise product."""

from collections.abc import Callable, Sequence

from sepconv_lab.ops.compiler.emitter import Emitter, Value

Transform = Callable[[Sequence[Value]], list[Value]]


def both_axes(transform: Transform, rows: Sequence[Sequence[Value]]) -> list[Value]:
    """The results row by row."""
    columns = [transform(column) for column in zip(*rows, strict=True)]
    return [vector for row in zip(*columns, strict=True) for vector in transform(row)]


def weight_transform(g: Sequence[Value]) -> list[Value]:
    add = _scaled_add(g[0].emitter)
    even, wide_even = (g[0] + g[2]) * (-1 / 6), add(1 / 24, g[0], g[2] * (1 / 6))
    middle = [
        add(-1 / 6, g[1], even),
        add(1 / 6, g[1], even),
        add(1 / 12, g[1], wide_even),
        add(-1 / 12, g[1], wide_even),
    ]
    return [g[0] * 0.25, *middle, g[2]]


def weight_gradient_transform(m: Sequence[Value]) -> list[Value]:
    """The adjoint of `weight_transform`."""
    add = _scaled_add(m[0].emitter)
    even, wide_even = (m[1] + m[2]) * (-1 / 6), m[3] + m[4]
    middle = add(1 / 12, m[3] - m[4], (m[2] - m[1]) * (1 / 6))
    return [add(0.25, m[0], add(1 / 24, wide_even, even)), middle, add(1 / 6, wide_even, even) + m[5]]


def input_transform(d: Sequence[Value]) -> list[Value]:
    add = _scaled_add(d[0].emitter)
    even, odd, wide_even, wide_odd = add(-4, d[2], d[4]), add(-4, d[1], d[3]), d[4] - d[2], d[3] - d[1]
    first, last = add(4, d[0], add(-5, d[2], d[4])), add(4, d[1], add(-5, d[3], d[5]))
    return [first, even + odd, even - odd, add(2, wide_odd, wide_even), add(-2, wide_odd, wide_even), last]


def output_transform(m: Sequence[Value]) -> list[Value]:
    add = _scaled_add(m[0].emitter)
    even, odd, wide_even, wide_odd = m[1] + m[2], m[1] - m[2], m[3] + m[4], m[3] - m[4]
    return [m[0] + even + wide_even, add(2, wide_odd, odd), add(4, wide_even, even), add(8, wide_odd, odd) + m[5]]


def gradient_transform(g: Sequence[Value]) -> list[Value]:
    """The adjoint of `output_transform`. Its second result is the plain sum."""
    add = _scaled_add(g[0].emitter)
    even, odd, wide_even, wide_odd = g[0] + g[2], g[1] + g[3], add(4, g[2], g[0]), add(4, g[3], g[1])
    return [g[0], even + odd, even - odd, add(2, wide_odd, wide_even), add(-2, wide_odd, wide_even), g[3]]


def _scaled_add(emit: Emitter) -> Callable[[float, Value, Value], Value]:
    return lambda scale, vector, addend: emit.fma(emit.constant(float(scale)), vector, addend)
