"""The operator's derivatives of every order, in reverse and forward mode, and its rule for `vmap`.

For one frame, <grad, out> + <grad_sum, kernel_sum> is linear in the image, in each kernel, and in the two gradients.
The three ops of `library` are its partial derivatives, so each derivative of one of them is a sum of the others.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

import sepconv_lab.ops.separable.library  # noqa: F401  # It defines the ops.
from sepconv_lab.ops.derivatives import flop_counters
from sepconv_lab.ops.separable.window import SMALLEST_DIVISOR, guarded_divisor

_ops = torch.ops.sepconv_lab
Options = tuple[int, int, bool, bool, str]  # top, left, normalize, kahan, backend


def filter_frames(
    images: list[Tensor], verticals: list[Tensor], horizontals: list[Tensor], options: Options
) -> tuple[Tensor, Tensor]:
    """The filtered sum, and the sum of the kernels' weights."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():  # They take first derivatives alone.
        return _ops.filter(images, verticals, horizontals, *options)
    for counter in flop_counters():
        from sepconv_lab.ops.separable.flops import add_formulas

        add_formulas(counter)
    return _Filter.apply(options, *images, *verticals, *horizontals)


def _in_thirds(tensors: Sequence[Any]) -> list[list[Any]]:
    count = len(tensors) // 3
    return [list(tensors[first : first + count]) for first in (0, count, 2 * count)]


def _plain(options: Options) -> Options:
    return options[0], options[1], False, False, options[4]


class _Batched(torch.autograd.Function):
    """Its arguments are the options and then tensors, whose samples are independent."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.options = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @classmethod
    def vmap(cls, info: Any, axes: tuple[Any, ...], options: Options, *tensors: Tensor) -> tuple[Any, Any]:
        count = info.batch_size
        stacked = [
            x.expand(count, *x.shape) if n is None else x.movedim(n, 0) for x, n in zip(tensors, axes[1:], strict=True)
        ]
        found, sizes = cls.apply(options, *(each.flatten(0, 1) for each in stacked)), stacked[0].shape[:2]
        if isinstance(found, Tensor):
            return found.unflatten(0, sizes), 0
        return tuple(each.unflatten(0, sizes) for each in found), (0, 0)


class _Filter(_Batched):
    @staticmethod
    def forward(options: Options, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        return _ops.filter(*_in_thirds(tensors), *options)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        # Only the division needs the output; leaving it unsaved otherwise lets callers change it in place.
        _Batched.setup_context(ctx, (inputs[0], output[0] if inputs[0][2] else None, output[1], *inputs[1:]), output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, grad_sum: Tensor) -> tuple[Tensor | None, ...]:
        needed = _in_thirds(ctx.needs_input_grad[1:])
        found = _backward(ctx, needed, grad, grad_sum, _ImageGradient.apply, _KernelGradients.apply)
        return None, *(each for group in found for each in group)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor) -> tuple[Tensor, Tensor]:
        (out, kernel_sum, *inputs), count, plain = ctx.saved_tensors, len(tangents) // 3, _plain(ctx.options)
        (images, verticals, horizontals), changes = _in_thirds(inputs), _in_thirds(tangents)
        of_images, _sum = _Filter.apply(plain, *tangents[:count], *verticals, *horizontals)
        of_verticals = _Filter.apply(plain, *images, *changes[1], *horizontals)
        of_horizontals = _Filter.apply(plain, *images, *verticals, *changes[2])
        change, sum_change = of_images + of_verticals[0] + of_horizontals[0], of_verticals[1] + of_horizontals[1]
        if ctx.options[2]:
            change = (change - out * _where_divided(kernel_sum, sum_change)) / guarded_divisor(kernel_sum)
        return change, sum_change


class _KernelGradients(_Batched):
    @staticmethod
    def forward(options: Options, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        """Of the image, both kernels, `grad` and `grad_sum`."""
        return _ops.kernel_gradients(*tensors[:3], *options[:2], *tensors[3:], options[4])

    @staticmethod
    def backward(ctx: Any, down: Tensor, across: Tensor) -> tuple[Tensor | None, ...]:
        (image, vertical, horizontal, grad, grad_sum), options = ctx.saved_tensors, _plain(ctx.options)
        down, across = down.to(vertical.dtype), across.to(horizontal.dtype)
        of_image = None
        if ctx.needs_input_grad[1]:
            pairs = (down, horizontal), (vertical, across)
            of_image = torch.add(*(_ImageGradient.apply(options, image, *pair, grad) for pair in pairs))
        of_kernels = _KernelGradients.apply(options, image, down, across, grad, grad_sum)
        return None, of_image, *of_kernels, *_Filter.apply(options, image, image, down, vertical, horizontal, across)

    @staticmethod
    def jvp(ctx: Any, _: None, *changes: Tensor) -> tuple[Tensor, ...]:
        image, vertical, horizontal, grad, grad_sum = ctx.saved_tensors
        terms = (
            _KernelGradients.apply(ctx.options, changes[0], vertical, horizontal, grad, torch.zeros_like(grad_sum)),
            _KernelGradients.apply(ctx.options, image, *changes[1:3], grad, grad_sum),
            _KernelGradients.apply(ctx.options, image, vertical, horizontal, *changes[3:]),
        )
        return tuple(a + b + c for a, b, c in zip(*terms, strict=True))


class _ImageGradient(_Batched):
    @staticmethod
    def forward(options: Options, *tensors: Tensor) -> Tensor:
        """Of the image, which gives only its shape, both kernels and `grad`."""
        return _ops.image_gradient(*tensors[:3], *options[:2], tensors[3], options[4])

    @staticmethod
    def backward(ctx: Any, image: Tensor) -> tuple[Tensor | None, ...]:
        (_, vertical, horizontal, grad), options = ctx.saved_tensors, _plain(ctx.options)
        of_kernels = _KernelGradients.apply(options, image, vertical, horizontal, grad, torch.zeros_like(grad[:, :1]))
        return None, None, *of_kernels, _Filter.apply(options, image, vertical, horizontal)[0]

    @staticmethod
    def jvp(ctx: Any, _: None, _image: Tensor, *changes: Tensor) -> Tensor:
        image, *inputs = ctx.saved_tensors
        a, b, c = (
            _ImageGradient.apply(ctx.options, image, *inputs[:n], changes[n], *inputs[n + 1 :]) for n in range(3)
        )
        return a + b + c


def _where_divided(kernel_sum: Tensor, values: Tensor) -> Tensor:
    return torch.where(kernel_sum.abs() < SMALLEST_DIVISOR, 0.0, values)


def _backward(
    ctx: Any,
    needed: Sequence[Sequence[bool]],
    grad: Tensor,
    grad_sum: Tensor,
    image_gradient: Callable[..., Tensor] = _ImageGradient.forward,
    kernel_gradients: Callable[..., tuple[Tensor, Tensor]] = _KernelGradients.forward,
) -> list[list[Tensor | None]]:
    """Of the images, the vertical kernels and the horizontal ones."""
    out, kernel_sum, *inputs = ctx.saved_tensors
    if ctx.options[2]:
        grad = grad / guarded_divisor(kernel_sum)
        grad_sum = grad_sum - _where_divided(kernel_sum, (grad * out).sum(1, keepdim=True))
    found: list[list[Tensor | None]] = [[None] * len(needed[0]) for _ in range(3)]
    for frame, operands in enumerate(zip(*_in_thirds(inputs), strict=True)):
        if needed[0][frame]:
            found[0][frame] = image_gradient(ctx.options, *operands, grad)
        if needed[1][frame] or needed[2][frame]:
            found[1][frame], found[2][frame] = kernel_gradients(ctx.options, *operands, grad, grad_sum)
    return found


def _save_for_compiled(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.options = inputs[3:]
    ctx.save_for_backward(output[0] if ctx.options[2] else None, output[1], *inputs[0], *inputs[1], *inputs[2])


torch.library.register_autograd(
    "sepconv_lab::filter",
    lambda ctx, *grads: (*_backward(ctx, ctx.needs_input_grad[:3], *grads), *[None] * 5),
    setup_context=_save_for_compiled,
)
