"""The one large seeded texture that generated scenes are cut from."""

import functools

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw
from torch import Tensor

ATLAS_SIDE = 1536
_PATCH = 256


@functools.cache
@torch.autocast("cpu", enabled=False)
def atlas(seed: int) -> Tensor:
    """[1, 4, side, side]: colour, and a smooth field whose level lines are the outlines of layers."""
    generator = np.random.default_rng([seed, 2])
    count = ATLAS_SIDE // _PATCH
    patches = np.vstack([np.hstack([_dead_leaves(generator) for _ in range(count)]) for _ in range(count)])
    colour = torch.from_numpy(patches).permute(2, 0, 1)[None].float() / 255
    # Shading and grain, of a strength that varies from place to place, since real surfaces are not flat.
    detail = sum(0.012 * cell**0.3 * _noise(generator, cell) for cell in (2, 5, 16, 64))
    colour = colour + detail * _noise(generator, 128).clamp(-1.5, 1.5)
    blur = torch.tensor([0.2, 0.6, 0.2])
    colour = F.conv2d(F.pad(colour, (1, 1, 1, 1), "reflect"), torch.outer(blur, blur).expand(3, 1, 3, 3), groups=3)
    outline = _noise(generator, 96) + 0.25 * _noise(generator, 32) + 0.04 * _noise(generator, 8)
    return torch.cat([colour, outline], 1).contiguous(memory_format=torch.channels_last)  # One cache line a texel.


def _noise(generator: np.random.Generator, cell: int) -> Tensor:
    coarse = generator.standard_normal((ATLAS_SIDE // cell + 1,) * 2, np.float32)
    smooth = Image.fromarray(coarse).resize((ATLAS_SIDE, ATLAS_SIDE), Image.Resampling.BICUBIC)
    return torch.from_numpy(np.array(smooth))[None, None]


def _dead_leaves(generator: np.random.Generator) -> np.ndarray:
    """Overlapping discs, triangles and strokes of power-law size, which have natural images' statistics."""
    smallest = generator.uniform(2, 7)
    count = int(0.35 * (_PATCH / smallest) ** 2)
    radii = np.minimum(smallest / np.sqrt(1 - generator.random(count)), _PATCH / 3)
    centres = generator.uniform(0, _PATCH, (count, 1, 2))
    corners = centres + radii[:, None, None] * generator.normal(0, 1.2, (count, 3, 2))
    boxes = centres + radii[:, None, None] * np.array([[-1, -1], [1, 1]])
    base, saturation = generator.uniform(70, 180, 3), generator.uniform(4, 35)
    colours = base + generator.normal(0, 48, (count, 1)) + generator.normal(0, saturation, (count, 3))
    image = Image.new("RGB", (_PATCH, _PATCH), tuple(base.astype(int).tolist()))
    draw = ImageDraw.Draw(image)
    shapes = generator.random(count), corners.reshape(-1, 6), boxes.reshape(-1, 4), colours.clip(0, 255).astype(int)
    for kind, triangle, box, colour in zip(*(array.tolist() for array in shapes), strict=True):
        if kind < 0.45:
            draw.ellipse(box, tuple(colour))
        elif kind < 0.9:
            draw.polygon(triangle, tuple(colour))
        else:
            draw.line(triangle, tuple(colour), 2)
    return np.asarray(image)
