"""The `triton` backend. It imports Triton only inside the guard, since that too can fail."""

from typing import Any

from torch import Tensor

from sepconv_lab.ops import triton_guard
from sepconv_lab.ops.separable import portable


class CheckedTriton:
    """Has the functions of `reference`."""

    def __init__(self, insist: bool) -> None:
        self.insist = insist

    def forward(self, images: list[Tensor], verticals: list[Tensor], *others: Any) -> tuple[Tensor, Tensor]:
        def fast() -> tuple[Tensor, Tensor]:
            from sepconv_lab.ops.separable.triton import launch, tuning

            *arguments, kahan = others
            return launch.forward(
                tuning.choose("forward", images[0], verticals[0], kahan), images, verticals, *arguments
            )

        return triton_guard.guarded(
            images[0].device, fast, lambda: portable.forward(images, verticals, *others), self.insist
        )

    def kernel_gradients(self, image: Tensor, vertical: Tensor, *others: Any) -> tuple[Tensor, Tensor]:
        def fast() -> tuple[Tensor, Tensor]:
            from sepconv_lab.ops.separable.triton import launch, tuning

            return launch.kernel_gradients(tuning.choose("kernel_gradients", image, vertical), image, vertical, *others)

        return triton_guard.guarded(
            image.device, fast, lambda: portable.kernel_gradients(image, vertical, *others), self.insist
        )

    def window_gradient(self, vertical: Tensor, horizontal: Tensor, grad: Tensor) -> Tensor:
        def fast() -> Tensor:
            from sepconv_lab.ops.separable.triton import launch

            def results() -> list[tuple[Tensor, Tensor]]:
                down, across, small = triton_guard.random_maps(grad.device, *[(1, 3, 5, 13)] * 3)
                operands = down.to(vertical.dtype), across.to(vertical.dtype), small
                return [(launch.window_gradient(*operands), portable.window_gradient(*operands))]

            triton_guard.check_once("image gradient", (grad.device, vertical.dtype), results)
            return launch.window_gradient(vertical, horizontal, grad)

        return triton_guard.guarded(
            grad.device, fast, lambda: portable.window_gradient(vertical, horizontal, grad), self.insist
        )
