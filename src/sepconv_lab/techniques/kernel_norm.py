"""Kernel normalisation (section 3.4): the filtered frames are divided by a filtered mask of ones.

That mask equals sum(vertical) * sum(horizontal), added over both frames, so the operator needs no extra
channel for it and divides as it goes (`synthesize(normalize=True)`).
"""

from typing import Any

from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.technique import Technique


class KernelNorm(Technique):
    label = "normalised kernels"
    section = "3.4"
    speeds_learning = True  # The paper's Figure 4.

    def __init__(self, guard: bool = True) -> None:
        """Without `guard`, training has the exact gradients of the released model. See `nn.division_guard`."""
        super().__init__()
        self.guard = guard

    def identity(self) -> dict[str, Any]:
        return {} if self.guard else {"guard": False}

    @classmethod
    def obstacle(cls, architecture: type[Architecture]) -> str | None:
        if architecture.normalises_kernels is None:
            return "it has no kernels that could be normalised"
        if architecture.normalises_kernels:
            return "its kernels add up to one already"
        return None

    def attach(self, model: Architecture) -> None:
        model.normalises_kernels = True
        model.guards_division = self.guard
