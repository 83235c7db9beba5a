"""A technique on the kernels: a softmax makes each one positive, and makes all of them add up to one."""

from torch import Tensor

from sepconv_lab import Technique


class SoftmaxKernels(Technique):
    label = "softmax kernels"
    kernel_reach = 0  # It looks at no other pixel, so a large frame can be made in strips.

    def adjust_kernels(self, kernels: list[Tensor]) -> list[Tensor]:
        # A vertical kernel times a horizontal one then gives each frame half of the weight.
        return [kernel.softmax(1) * 0.5**0.5 for kernel in kernels]
