"""The operator's derivatives of every order, in reverse and forward mode, and its rule for `vmap`.

For one frame, <grad, out> + <grad_sum, kernel_sum> is linear in the image, in each kernel, and in the two gradients.
The three ops of `library` are its partial derivatives, so each derivative of one of them is a sum of the others.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

import sepconv_lab.ops.separable.library  # noqa: F401  # It defines the ops.
from sepconv_lab.ops.derivatives import flop_counters
from sepconv_lab.ops.separable.window import SMALLEST_DIVISOR, guarded_divisor

_ops = torch.ops.sepconv_lab


class Options(NamedTuple):
    """The arguments of the ops that are no tensors, in their order."""

    top: int  # With `left`, where the first pixel's window begins in the image.
    left: int
    normalize: bool
    kahan: bool
    backend: str

    @property
    def linear(self) -> "Options":
        """Those of the plain sum, which is linear in each input."""
        return Options(self.top, self.left, False, False, self.backend)


def filter_frames(
    images: list[Tensor], verticals: list[Tensor], horizontals: list[Tensor], options: Options
) -> tuple[Tensor, Tensor]:
    """Returns the filtered sum of one or two frames, [B, C, H, W], and the sum of the weights, [B, 1, H, W]."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():  # They take first derivatives alone.
        return _ops.filter(images, verticals, horizontals, *options)
    for counter in flop_counters():
        from sepconv_lab.ops.separable.flops import add_formulas

        add_formulas(counter)
    return _Filter.apply(options, *images, *verticals, *horizontals)


def _in_thirds(tensors: Sequence[Any]) -> list[list[Any]]:
    count = len(tensors) // 3
    return [list(tensors[first : first + count]) for first in (0, count, 2 * count)]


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
        stacked = []
        for tensor, axis in zip(tensors, axes[1:], strict=True):
            stacked.append(tensor.expand(count, *tensor.shape) if axis is None else tensor.movedim(axis, 0))
        sizes = stacked[0].shape[:2]
        found = cls.apply(options, *(tensor.flatten(0, 1) for tensor in stacked))
        if isinstance(found, Tensor):
            return found.unflatten(0, sizes), 0
        return tuple(result.unflatten(0, sizes) for result in found), (0, 0)


class _Filter(_Batched):
    @staticmethod
    def forward(options: Options, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        return _ops.filter(*_in_thirds(tensors), *options)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        # Only the division needs the output; leaving it unsaved otherwise lets callers change it in place.
        options, *tensors = inputs
        out, kernel_sum = output
        _Batched.setup_context(ctx, (options, out if options.normalize else None, kernel_sum, *tensors), output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, grad_sum: Tensor) -> tuple[Tensor | None, ...]:
        needed = _in_thirds(ctx.needs_input_grad[1:])
        images, verticals, horizontals = _backward(
            ctx, needed, grad, grad_sum, _ImageGradient.apply, _KernelGradients.apply
        )
        return None, *images, *verticals, *horizontals

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor) -> tuple[Tensor, Tensor]:
        out, kernel_sum, *inputs = ctx.saved_tensors
        images, verticals, horizontals = _in_thirds(inputs)
        image_changes, vertical_changes, horizontal_changes = _in_thirds(tangents)
        linear = ctx.options.linear
        of_images = _Filter.apply(linear, *image_changes, *verticals, *horizontals)
        of_verticals = _Filter.apply(linear, *images, *vertical_changes, *horizontals)
        of_horizontals = _Filter.apply(linear, *images, *verticals, *horizontal_changes)
        change = of_images[0] + of_verticals[0] + of_horizontals[0]
        sum_change = of_verticals[1] + of_horizontals[1]
        if ctx.options.normalize:
            change = (change - out * _where_divided(kernel_sum, sum_change)) / guarded_divisor(kernel_sum)
        return change, sum_change


class _KernelGradients(_Batched):
    @staticmethod
    def forward(options: Options, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        image, vertical, horizontal, grad, grad_sum = tensors
        origin = options.top, options.left
        return _ops.kernel_gradients(image, vertical, horizontal, *origin, grad, grad_sum, options.backend)

    @staticmethod
    def backward(ctx: Any, down: Tensor, across: Tensor) -> tuple[Tensor | None, ...]:
        image, vertical, horizontal, grad, grad_sum = ctx.saved_tensors
        options = ctx.options.linear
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
        image, vertical, horizontal, grad = tensors  # The image gives only its shape.
        return _ops.image_gradient(image, vertical, horizontal, options.top, options.left, grad, options.backend)

    @staticmethod
    def backward(ctx: Any, image: Tensor) -> tuple[Tensor | None, ...]:
        _, vertical, horizontal, grad = ctx.saved_tensors
        options = ctx.options.linear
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
    """Returns the gradients of the images, of the vertical kernels and of the horizontal ones."""
    out, kernel_sum, *inputs = ctx.saved_tensors
    if ctx.options.normalize:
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
    images, verticals, horizontals, *options = inputs
    out, kernel_sum = output
    ctx.options = Options(*options)
    ctx.save_for_backward(out if ctx.options.normalize else None, kernel_sum, *images, *verticals, *horizontals)


torch.library.register_autograd(
    "sepconv_lab::filter",
    lambda ctx, *grads: (*_backward(ctx, ctx.needs_input_grad[:3], *grads), *[None] * 5),
    setup_context=_save_for_compiled,
)
