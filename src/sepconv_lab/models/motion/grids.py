"""Resampling. Motion is kept on cells of 2x2 pixels, and is always measured in pixels."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.models.layers import take_rows, upsample, with_margin
from sepconv_lab.models.motion.opencv import opencv

# Undoes the softening of the bilinear sampling that follows.
_SHARPENING = np.array([-0.125, 1.25, -0.125], np.float32)


class Grid(NamedTuple):
    """Points in a frame of `size` pixels: the middles of squares of `step` pixels, from (`top`, `left`) on."""

    size: tuple[int, int]
    top: int = 0
    left: int = 0
    step: int = 2

    def places(self, travel: Tensor, share: Tensor) -> Tensor:
        """[B, 2 frames, 2, M, h, w]: the (x, y) of each point, from the frame's corner, plus `share * travel`."""
        x, y = (
            torch.arange(count, device=travel.device) * self.step + (start + self.step / 2)
            for start, count in ((self.left, travel.shape[5]), (self.top, travel.shape[4]))
        )
        points = torch.stack(torch.meshgrid(x, y, indexing="xy"))[:, None]
        return torch.addcmul(points, travel, share[..., None, None, None, None])

    def sample(
        self, images: Tensor, travel: Tensor, share: Tensor, replicate: bool = True, weights: Tensor | None = None
    ) -> Tensor:
        """[B, 2 frames, C, M, h, w]: `images` at `places`. With weights, M is summed over and kept as 1.

        Args:
            images: [B, 2 frames, C, ., .], the frames at any resolution.
            travel: [B, 1 or 2 frames, 2, M, h, w].
            share: [B, 2 frames].
            replicate: whether places outside take the border's value, or else zero.
            weights: [B, 2 frames, M, h, w].
        """
        flat = images.flatten(0, 1)
        if flat.device.type == "cpu":
            from sepconv_lab.ops.cpu.warp import can_warp, warp

            x, y = travel.expand(-1, 2, -1, -1, -1, -1).flatten(0, 1).unbind(1)
            by = None if weights is None else weights.flatten(0, 1)
            if can_warp(flat, x, y, x if by is None else by):
                zoom = images.shape[3] / self.size[0]
                first = [(start + self.step / 2) * zoom - 0.5 for start in (self.left, self.top)]
                fixed = share.new_tensor([*first, self.step * zoom]).expand(len(flat), 3)
                found = warp(flat, x, y, torch.cat([fixed, zoom * share.reshape(-1, 1)], 1), replicate, by)
                return found.transpose(0, 1).unflatten(0, images.shape[:2])
        scale = travel.new_tensor([2 / self.size[1], 2 / self.size[0]]).view(2, 1, 1, 1)
        grid = self.places(travel, share).mul_(scale).sub_(1)
        planes = grid.flatten(0, 1).flatten(2, 3).permute(0, 2, 3, 1)
        found = F.grid_sample(flat, planes, padding_mode="border" if replicate else "zeros", align_corners=False)
        found = found.view(*images.shape[:3], *grid.shape[3:])
        return found if weights is None else (found * weights[:, :, None]).sum(3, keepdim=True)


def interleaved(like: Tensor, channels: int, height: int, width: int) -> Tensor:
    """Zeros of [B, 2, channels, height, width], laid out as the CPU samples them fastest."""
    padded = like.new_zeros(len(like), 2, height, width, channels + -channels % 4)
    return padded[..., :channels].permute(0, 1, 4, 2, 3)


def to_cells(pixels: Tensor) -> Tensor:
    return F.avg_pool2d(pixels.flatten(0, -4), 2, ceil_mode=True).unflatten(0, pixels.shape[:-3])


def to_pixels(cells: Tensor, rows: slice, width: int) -> Tensor:
    """Some rows of the bilinear enlargement of [B, C, h, w]."""
    strip, first = with_margin(cells, rows, margin=1)
    enlarged = take_rows(upsample(strip), rows.start - 2 * first, rows.stop - rows.start)
    return enlarged if enlarged.shape[3] == width else enlarged[..., :width]


def replicate(maps: Tensor, margin: int) -> Tensor:
    return F.pad(maps.flatten(0, -3), (margin,) * 4, mode="replicate").unflatten(0, maps.shape[:-2])


def smooth(maps: Tensor, *steps: int) -> Tensor:
    """A [1, 2, 1] filter over the last two axes, once for each spacing of its taps."""
    for step in steps:
        wide = replicate(maps, step)
        rows = (wide[..., : -2 * step, :] + wide[..., 2 * step :, :]).add_(wide[..., step:-step, :], alpha=2)
        maps = (rows[..., : -2 * step] + rows[..., 2 * step :]).add_(rows[..., step:-step], alpha=2).mul_(1 / 16)
    return maps


def supersample(frames: Tensor) -> Tensor:
    """Twice the size, and a last channel of ones that tells which samples fell inside.

    Bilinear samples of this are as sharp as Lanczos samples of the frames, at a fraction of the cost.
    """
    cv2 = opencv()
    channels, height, width = frames.shape[2:]
    doubled = torch.empty(len(frames), 2, 2 * height, 2 * width, channels + 1 + -(channels + 1) % 4, device="cpu")
    pixels = F.pad(frames.cpu().permute(0, 1, 3, 4, 2), (0, doubled.shape[4] - channels), value=1.0).contiguous()
    for source, target in zip(pixels.flatten(0, 1).numpy(), doubled.flatten(0, 1).numpy(), strict=True):
        enlarged = cv2.resize(source, (2 * width, 2 * height), interpolation=cv2.INTER_LANCZOS4)
        cv2.sepFilter2D(enlarged, -1, _SHARPENING, _SHARPENING, target, borderType=cv2.BORDER_REPLICATE)
    return doubled.to(frames.device)[..., : channels + 1].permute(0, 1, 4, 2, 3)
