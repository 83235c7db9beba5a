"""Where bilinear enlargement by 2 takes each output from."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Axis:
    """Some outputs of a side that is doubled, and the inputs that are at hand."""

    side: int
    align_corners: bool
    inputs: range
    outputs: range

    def sources(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each output: the input before it, the one after it, and the latter's weight, in torch's arithmetic."""
        place = torch.arange(self.outputs.start, self.outputs.stop, dtype=torch.float32, device="cpu")
        scale = torch.tensor(self.side - 1.0, dtype=torch.float32, device="cpu") / (2 * self.side - 1)
        place = place * scale if self.align_corners else (place / 2 - 0.25).clamp_min(0)
        before = place.long()
        return before - self.inputs.start, (before + 1).clamp_max(self.side - 1) - self.inputs.start, place - before
