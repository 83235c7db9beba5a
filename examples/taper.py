"""An annealed technique: kernels start narrow, and their window opens as the training goes on."""

import torch
from torch import Tensor

from sepconv_lab import Technique


class Taper(Technique):
    kernel_reach = 0

    def adjust_kernels(self, kernels: list[Tensor]) -> list[Tensor]:
        offsets = torch.linspace(-1, 1, kernels[0].shape[1], device=kernels[0].device)
        strength = (1 - 2 * self.progress).clamp_min(0)  # It has gone by the middle of the training.
        window = torch.exp(-4 * strength * offsets**2)
        return [kernel * window.view(-1, 1, 1).to(kernel.dtype) for kernel in kernels]
