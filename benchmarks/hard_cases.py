"""Things that viewers see go wrong, staged over a [1, 3, H, W] picture. Each is scored on its own pixels."""

from collections.abc import Callable

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

import sepconv_lab
from sepconv_lab.evaluation.pictures import to_pixels
from sepconv_lab.evaluation.protocol import quantise

Model = Callable[[Tensor, Tensor], Tensor]

OVERLAY_KINDS = "opaque", "smooth edges", "half transparent"


def psnr(made: Tensor, truth: Tensor, where: Tensor) -> float:
    error = (quantise(made) - quantise(truth))[where.expand_as(truth)].div(255).square().mean()
    return -10 * error.clamp_min(1e-6).log10().item()


def panned(picture: Tensor, speed: int) -> list[Tensor]:
    width = picture.shape[3] - speed
    return [picture[..., left : left + width] for left in (0, speed // 2, speed)]


def stored(*frames: Tensor) -> list[Tensor]:
    return [quantise(each) / 255 for each in frames]


def disc(model: Model, picture: Tensor, width: int, widths: int, seed: int) -> tuple[float, float]:
    """It moves by so many of its widths over a slow pan. The PSNR where it should be, and at both ends of its path."""
    generator, frames, covers = np.random.default_rng(seed), [], []
    angle, colour = generator.uniform(0, 2 * np.pi), torch.tensor(generator.random(3)).float().view(3, 1, 1)
    across, down = (round(each * width * widths / 2) for each in (np.cos(angle), np.sin(angle)))
    for step, frame in enumerate(panned(picture, 4), -1):
        y, x = (
            torch.arange(side) - side // 2 - step * way
            for side, way in zip(frame.shape[2:], (down, across), strict=True)
        )
        covers.append((width / 2 + 0.5 - torch.hypot(x.float(), y.float()[:, None])).clamp(0, 1))
        markings = 0.15 * (seed % 2) * (x / 2).sin() * (y[:, None] / 3).cos()
        frames.append(torch.lerp(frame, colour + markings, covers[-1]))
    first, truth, last = stored(*frames)
    made = model(first, last)
    is_near = F.max_pool2d(covers[1][None], 9, 1, 4)[0] > 0  # A flaw in its own edge is no ghost.
    return psnr(made, truth, covers[1] > 0.5), psnr(made, truth, (covers[0] + covers[2] > 0.5) & ~is_near)


def railings(model: Model, picture: Tensor, seed: int) -> float:
    """Bars 12 pixels apart in a pan of 12: light or dark, and with the picture or a wall behind them."""
    picture, fence, shade = picture.clone(), torch.zeros(picture.shape[2:], dtype=torch.bool), (0.9, 0.1)[seed % 2]
    fence[len(fence) // 3 : -len(fence) // 3] = True
    if seed % 4 > 1:
        picture[..., fence] = 1 - shade
    picture[..., fence & (torch.arange(picture.shape[3]) % 12 < 3 + seed % 3)] = shade
    first, truth, last = stored(*panned(picture, 12))
    return psnr(model(first, last), truth, fence[:, 12:])


def flash(model: Model, picture: Tensor, seed: int) -> float:
    """One frame of a pan is brighter by 0.4. The new frame's brightness is matched, where it is not beyond white."""
    first, truth, last = panned(picture, 8)
    made = model(*stored(first + 0.4 * (seed % 2), last + 0.4 * (1 - seed % 2))).clamp(0, 1)
    shown = truth < 0.78
    return psnr(made - (made - truth)[shown].mean(), truth, shown)


def grain(model: Model, picture: Tensor, seed: int, deviation: float = 9 / 255) -> float:
    """The deviation of the new frame from the clean picture, as a share of the sources'."""
    generator, clean = torch.Generator().manual_seed(seed), panned(0.1 + 0.8 * picture, 8)
    first, last = (each + deviation * torch.randn(each.shape[2:], generator=generator) for each in clean[::2])
    made = list(sepconv_lab.interpolate_frames([to_pixels(first[0]), to_pixels(last[0])], model=model))[1]
    return float((made.astype(float) - to_pixels(clean[1][0])).std() / 255 / deviation)


def rippled(picture: np.ndarray, period: float) -> list[np.ndarray]:
    """Two moments of [H, W, 3] pixels, as if they were seen through water. Nothing in them is random."""
    y, x = np.mgrid[: picture.shape[0], : picture.shape[1]].astype(np.float32)
    rows, columns = (2 * np.pi * each / period for each in (y, x))
    places = [(x + 3 * np.sin(rows + phase), y + 2 * np.sin(columns + phase)) for phase in (0, 1.6)]
    return [cv2.remap(picture, *each, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT) for each in places]


def overlay_case(picture: Tensor, size: tuple[int, int], kind: str, seed: int) -> tuple[list[Tensor], Tensor]:
    """Three frames of a pan under 1 to 30 labels and a crosshair, and where those are."""
    generator, (height, width) = np.random.default_rng(seed), size
    count, speed = (1, 30, 8, 3, 15)[seed % 5], (16, 4, 32, 8)[seed % 4]
    down = speed // 4 * 2 * (seed % 3 == 2)
    mask, colours = Image.new("L", (width, height)), torch.ones(3, height, width)
    draw = ImageDraw.Draw(mask)
    draw.fontmode = "1" if kind == "opaque" else "L"
    for _ in range(count):
        place = generator.integers(width - 160), generator.integers(height - 30)
        label = {"xy": place, "text": "AMMO 120  hp 87", "font": ImageFont.load_default(generator.integers(12, 26))}
        draw.text(**label, fill=255)
        left, top, right, bottom = map(int, draw.textbbox(**label))
        colour = [(1, 1, 1), (1, 1, 1), (1, 0.9, 0.1), (0.05, 0.05, 0.05)][generator.integers(4) if seed % 2 else 0]
        colours[:, top:bottom, left:right] = torch.tensor(colour).view(3, 1, 1)
    x, y = width // 2, height // 2
    draw.line([x, y - 30, x, y + 30], 255)
    draw.line([x - 30, y, x + 30, y], 255)
    opacity = torch.from_numpy(np.array(mask)) / (510 if kind == "half transparent" else 255)
    scene = F.interpolate(picture, (height + down, width + speed), mode="bicubic", antialias=True).clamp(0, 1)
    views = [scene[..., step * down // 2 :, step * speed // 2 :][..., :height, :width] for step in range(3)]
    return stored(*(torch.lerp(view, colours, opacity) for view in views)), opacity > 0


def overlay(model: Model, frames: list[Tensor], covered: Tensor) -> float:
    return psnr(model(frames[0], frames[2]), frames[1], covered)
