"""A technique with a setting: the network sees each frame's detail, without its slow changes of light."""

import torch.nn.functional as F
from torch import Tensor

from sepconv_lab import Technique


class HighPass(Technique):
    label = "high-pass inputs"

    def __init__(self, radius: int = 4) -> None:
        super().__init__()
        self.radius = radius

    def prepare(self, frame0: Tensor, frame1: Tensor) -> tuple[Tensor, Tensor]:
        return self.detail(frame0), self.detail(frame1)

    def detail(self, frame: Tensor) -> Tensor:
        padded = F.pad(frame, [self.radius] * 4, mode="replicate")
        return frame - F.avg_pool2d(padded, 2 * self.radius + 1, stride=1)
