"""An architecture: a small network predicts where each pixel is in both frames, and which of them to believe."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sepconv_lab import Architecture


class TinyFlow(Architecture):
    takes_time = True
    size_multiple = 4

    def __init__(self, width: int, depth: int = 4) -> None:  # `width` is the scale's.
        super().__init__()
        channels = 4 * width
        layers = [nn.Conv2d(6, channels, 8, stride=4, padding=2), nn.GELU()]
        for _ in range(depth):
            layers += [nn.Conv2d(channels, channels, 3, padding=1), nn.GELU()]
        self.body, self.head = nn.Sequential(*layers), nn.Conv2d(channels, 3, 3, padding=1)

    def analyse(self, frame0: Tensor, frame1: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        outputs = self.head(self.body(torch.cat([frame0, frame1], 1)))
        motion, trust = F.interpolate(outputs.float(), scale_factor=4, mode="bilinear").split([2, 1], 1)
        return -t * 4 * motion, (1 - t) * 4 * motion, (trust + t.logit(1e-6)).sigmoid()

    def synthesise(self, plan: tuple[Tensor, Tensor, Tensor], frame0: Tensor, frame1: Tensor) -> Tensor:
        back, forth, share = plan
        return (1 - share) * warp(frame0, back) + share * warp(frame1, forth)


def warp(frame: Tensor, flow: Tensor) -> Tensor:
    height, width = frame.shape[2:]
    x = (torch.arange(width, device=flow.device) + 0.5 + flow[:, 0]) / width
    y = (torch.arange(height, device=flow.device)[:, None] + 0.5 + flow[:, 1]) / height
    return F.grid_sample(frame, 2 * torch.stack([x, y], 3) - 1, padding_mode="border", align_corners=False)
