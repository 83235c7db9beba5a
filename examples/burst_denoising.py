"""Burst denoising with the same operator, and what kernel normalisation gains there.

    python examples/burst_denoising.py [STEPS]

A burst is five noisy views of one scene, which a shaking hand has moved by up to two pixels.
"""

import statistics
import sys

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sepconv_lab.ops import synthesize

FRAMES, TAPS, SIDE, SHAKE, NOISE = 5, 7, 32, 2, 0.1


def bursts(count: int, generator: torch.Generator) -> tuple[list[Tensor], Tensor]:
    """The noisy frames, and the first of them without its noise. A scene is shading, and shapes with sharp edges."""
    coarse = torch.rand(count, 6, 6, 6, generator=generator)
    shading, shapes = F.interpolate(coarse, SIDE + 2 * SHAKE, mode="bicubic").chunk(2, 1)
    scenes = 0.1 + 0.5 * shading + 0.3 * (shapes[:, :1] > 0.5)
    corners = torch.randint(2 * SHAKE + 1, (FRAMES, count, 2), generator=generator)
    corners[0] = SHAKE
    views = [
        torch.stack([scene[:, y : y + SIDE, x : x + SIDE] for scene, (y, x) in zip(scenes, each, strict=True)])
        for each in corners.tolist()
    ]
    return [view + NOISE * torch.randn(view.shape, generator=generator) for view in views], views[0]


class Denoiser(nn.Module):
    def __init__(self, normalize: bool, width: int = 24) -> None:
        super().__init__()
        self.normalize = normalize
        self.body = nn.Sequential(
            *(
                layer
                for depth in (3 * FRAMES, width, width)
                for layer in (nn.Conv2d(depth, width, 3, padding=1), nn.ReLU())
            )
        )
        self.head = nn.Conv2d(width, 2 * FRAMES * TAPS, 1)
        # Both variants start as the same box filter, whose weights sum to 1.
        nn.init.zeros_(self.head.weight)
        nn.init.constant_(self.head.bias, FRAMES**-0.5 / TAPS)

    def forward(self, frames: list[Tensor]) -> Tensor:
        kernels = self.head(self.body(torch.cat(frames, 1) - 0.5)).split(TAPS, 1)
        return synthesize(frames, kernels[:FRAMES], kernels[FRAMES:], normalize=self.normalize)


def train_and_score(normalize: bool, seed: int, steps: int) -> float:
    generator = torch.manual_seed(seed)
    model = Denoiser(normalize)
    optimizer = torch.optim.Adam(model.parameters(), 2e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        frames, truth = bursts(4, generator)
        F.l1_loss(model(frames), truth).backward()
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
    with torch.no_grad():
        frames, truth = bursts(128, torch.Generator().manual_seed(1000))
        return -10 * (model(frames) - truth).square().mean((1, 2, 3)).log10().mean().item()


if __name__ == "__main__":
    steps, gains = int(sys.argv[1]) if len(sys.argv) > 1 else 600, []
    for seed in range(3):
        plain, normalised = (train_and_score(normalize, seed, steps) for normalize in (False, True))
        print(f"Seed {seed}: {plain:.2f} dB, and {normalised:.2f} dB with normalised kernels", flush=True)
        gains.append(normalised - plain)
    margin = 4.303 * statistics.stdev(gains) / 3**0.5  # Student's t for three seeds.
    print(f"Gain: {statistics.mean(gains):+.2f} +/- {margin:.2f} dB (95% interval)")
