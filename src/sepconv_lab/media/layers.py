"""All that an EXR frame holds: parts with their headers, and any channels, each on its part's own window."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

Name = tuple[int, str]  # A part's index, and a channel's name.

_IDENTIFIERS = re.compile("crypto", re.IGNORECASE)  # Cryptomatte keeps hashes in floats.


class Box(NamedTuple):
    left: int
    top: int
    right: int  # These two are just outside it.
    bottom: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left


def around(boxes: Iterable[Box]) -> Box:
    lefts, tops, rights, bottoms = zip(*boxes, strict=True)
    return Box(min(lefts), min(tops), max(rights), max(bottoms))


def reframed(values: np.ndarray, own: Box, wanted: Box) -> np.ndarray:
    """Cut, or filled up with zeros, which is what EXR means outside a window."""
    both = around([own, wanted])
    margins = (own.top - both.top, both.bottom - own.bottom), (own.left - both.left, both.right - own.right)
    padded = np.pad(values, margins) if both != own else values
    return padded[wanted.top - both.top : wanted.bottom - both.top, wanted.left - both.left : wanted.right - both.left]


@dataclass(frozen=True)
class Part:
    header: dict[str, Any]  # As OpenEXR's library gives it.
    window: Box
    channels: dict[str, np.ndarray]  # In the file's own types.


@dataclass(frozen=True)
class Layers:
    parts: tuple[Part, ...]
    display: Box

    @property
    def names(self) -> list[Name]:
        return [(index, name) for index, part in enumerate(self.parts) for name in part.channels]

    @property
    def extent(self) -> Box:
        return around([self.display, *(part.window for part in self.parts)])

    @property
    def picture_names(self) -> list[Name]:
        """Red, green, blue and perhaps alpha: of the plain layer, or else of the main one, or else a grey."""
        names = self.names

        def rank(red: Name) -> float:
            return 0 if red[1].upper() == "R" else 1 if re.search("combined|beauty", red[1].lower()) else math.inf

        def beside(name: Name, letter: str) -> Name:
            return name[0], name[1][:-1] + (letter if name[1][-1].isupper() else letter.lower())

        reds = [each for each in names if each[1].rpartition(".")[2].upper() == "R"]
        for red in sorted(reds, key=rank):
            if beside(red, "G") in names and beside(red, "B") in names:
                return [name for letter in "RGBA" if (name := beside(red, letter)) in names]
        grey = next((each for each in names if each[1] == "Y"), names[0])
        return [grey] * 3 + [each for each in names if each == (grey[0], "A") and each != grey]

    @property
    def filtered_names(self) -> list[Name]:
        """The picture's first. Identifiers cannot be mixed, and are left out."""
        picture = self.picture_names
        others = [each for each in self.names if each not in picture]
        return picture + [each for each in others if not self._holds_identifiers(each)]

    def _holds_identifiers(self, name: Name) -> bool:
        part = self.parts[name[0]]
        return part.channels[name[1]].dtype.kind == "u" or bool(_IDENTIFIERS.search(name[1]))

    def channel(self, name: Name, box: Box) -> np.ndarray:
        part = self.parts[name[0]]
        return reframed(part.channels[name[1]], part.window, box)

    def floats(self, box: Box) -> np.ndarray:
        """[N, H, W] of `filtered_names`."""
        return np.stack([self.channel(name, box) for name in self.filtered_names], dtype=np.float32)

    def same_as(self, other: "Layers") -> bool:
        box = around([self.extent, other.extent])
        return self.names == other.names and all(
            np.array_equal(self.channel(name, box), other.channel(name, box)) for name in self.names
        )


def between(nearer: Layers, farther: Layers, floats: np.ndarray, box: Box) -> Layers:
    """A new frame from its `floats` on a box. It has the nearer frame's headers and identifiers."""
    made = dict(zip(nearer.filtered_names, floats, strict=True))
    parts = []
    for index, (part, other) in enumerate(zip(nearer.parts, farther.parts, strict=True)):
        window = around([part.window, other.window])
        channels = {}
        for name in part.channels:
            channels[name] = own = nearer.channel((index, name), window)
            if (index, name) in made:
                channels[name] = reframed(made[index, name], box, window).astype(own.dtype)
        parts.append(Part(part.header, window, channels))
    return Layers(tuple(parts), nearer.display)
