"""Generated things that stand still over a picture: text, lines, crosshairs, boxes and letterbox bars."""

import functools
import string
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_LETTERS = list(string.ascii_letters + string.digits + ":.-/" + " " * 12)


@functools.cache
def _font(size: int) -> Any:
    return ImageFont.load_default(size)


def draw_overlay(generator: np.random.Generator, height: int, width: int) -> np.ndarray:
    """[H, W, 4] in 0..1: colour times opacity, and then opacity."""
    overlay = np.zeros((height, width, 4), np.float32)
    opacity = 1.0 if generator.random() < 0.7 else generator.uniform(0.25, 0.9)
    for kind in generator.choice(["text", "lines", "ring", "box", "bars"], generator.integers(1, 5), p=_CHANCES):
        colour = np.full(3, generator.choice([0.0, 1.0], p=[0.25, 0.75]))
        colour = colour if generator.random() < 0.6 else generator.random(3).round(generator.choice([0, 2]))
        masks = [Image.new("L", (width, height)) for _ in range(2)]  # An outline, and what it surrounds.
        outline, inside = map(ImageDraw.Draw, masks)
        _DRAWINGS[kind](generator, outline, inside, height, width)
        paints = ((1 - colour.mean()).round() * np.ones(3), 0 * colour if kind == "bars" else colour)
        for mask, paint in zip(masks, paints, strict=True):
            cover = np.asarray(mask, np.float32)[..., None] * ((1 if kind == "bars" else opacity) / 255)
            overlay += cover * (np.array([*paint, 1], np.float32) - overlay)
    return overlay


def laid_over(frames: np.ndarray, overlay: np.ndarray) -> np.ndarray:
    """[..., H, W, 3] floats in 0..255."""
    return frames * (1 - overlay[..., 3:]) + 255 * overlay[..., :3]


def _text(generator: np.random.Generator, outline: Any, fill: Any, height: int, width: int) -> None:
    size = round(9 * 5 ** generator.random() ** 1.5)
    lines = ["".join(generator.choice(_LETTERS, generator.integers(3, 24))) for _ in range(generator.integers(1, 3))]
    place = generator.uniform(-0.2, 0.6) * width, generator.uniform(0, 0.85) * height
    boldness, border = int(size > 16 and generator.random() < 0.3), generator.choice([0, 1, 2], p=[0.65, 0.2, 0.15])
    outline.fontmode = fill.fontmode = "1" if generator.random() < 0.25 else "L"
    for row, line in enumerate(lines):
        at = round(place[0]), round(place[1] + 1.2 * size * row)
        if border:
            outline.text(at, line, 255, _font(size), stroke_width=int(boldness + border))
        fill.text(at, line, 255, _font(size), stroke_width=boldness)


def _lines(generator: np.random.Generator, _outline: Any, fill: Any, height: int, width: int) -> None:
    centre, length = generator.uniform(0.1, 0.9, 2) * (width, height), generator.uniform(8, max(width, 8))
    angle, thickness = generator.uniform(0, np.pi) * (generator.random() < 0.3), generator.choice([1, 1, 2, 3])
    for turn in generator.permutation(2)[: generator.integers(1, 3)] * np.pi / 2 + angle:
        reach = length * np.array([np.cos(turn), np.sin(turn)])
        fill.line(np.concatenate([centre - reach, centre + reach]).round().tolist(), 255, int(thickness))


def _somewhere(generator: np.random.Generator, height: int, width: int) -> list[int]:
    corner = generator.uniform(0, 0.8, 2) * (width, height)
    return np.concatenate([corner, corner + generator.uniform(6, 70, 2)]).astype(int).tolist()


def _ring(generator: np.random.Generator, _outline: Any, fill: Any, height: int, width: int) -> None:
    shape = fill.ellipse if generator.random() < 0.5 else fill.rectangle
    shape(_somewhere(generator, height, width), outline=255, width=int(generator.integers(1, 4)))


def _box(generator: np.random.Generator, _outline: Any, fill: Any, height: int, width: int) -> None:
    fill.rectangle(_somewhere(generator, height, width), 255)


def _bars(generator: np.random.Generator, _outline: Any, fill: Any, height: int, width: int) -> None:
    edge = generator.uniform(0.1, 0.4)
    fill.rectangle([0, 0, width, edge * height] if generator.random() < 0.5 else [0, 0, edge * width, height], 255)


_DRAWINGS = {"text": _text, "lines": _lines, "ring": _ring, "box": _box, "bars": _bars}
_CHANCES = 0.5, 0.25, 0.1, 0.07, 0.08
