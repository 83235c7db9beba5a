"""What a benchmark is made of."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sepconv_lab.media.images import read_rgb, stacked
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError


@dataclass(frozen=True)
class Sample:
    name: str
    files: Sequence[Path]
    load: Callable[[], np.ndarray]  # [first, truth, last] of [H, W, 3] uint8 or uint16.
    t: float = 0.5  # Of the truth.
    # In a sequence, the frames one interval before the first and after the last. They are read before the triplet.
    before: Callable[[], np.ndarray] | None = None
    after: Callable[[], np.ndarray] | None = None

    def between(
        self, before: Path | None, after: Path | None, read: Callable[[Path], np.ndarray] = read_rgb
    ) -> "Sample":
        """With those of these neighbours that are there."""
        first, last = (functools.partial(read, each) if each and each.is_file() else None for each in (before, after))
        return dataclasses.replace(self, before=first, after=last)


@dataclass(frozen=True)
class Benchmark:
    name: str
    samples: list[Sample]
    published_count: int
    folder: Path | None = None  # If it is the user's own.

    @functools.cached_property
    def fingerprint(self) -> str:
        sizes = [(sample.name, [path.stat().st_size for path in sample.files]) for sample in self.samples]
        # A user's files get edited, and in some formats that leaves their size as it was.
        own = dict.fromkeys(path for sample in self.samples for path in sample.files) if self.folder else {}
        return storage.digest([self.name, sizes, *[storage.file_digest(*own)] * bool(own)])[:16]


def read_triplet(files: Sequence[Path]) -> np.ndarray:
    frames = [read_rgb(path) for path in files]
    for path, frame in zip(files, frames, strict=True):
        if frame.shape != frames[0].shape:
            sizes = [f"{each.shape[1]}x{each.shape[0]}" for each in (frames[0], frame)]
            raise InputError(f"{files[0]} is {sizes[0]}, but {path} is {sizes[1]}")
    return stacked(frames)


def at(frames: Sequence[Path], index: int) -> Path | None:
    return frames[index] if 0 <= index < len(frames) else None


def from_files(triplets: Mapping[str, Sequence[Path]]) -> list[Sample]:
    present = {name: files for name, files in triplets.items() if all(path.is_file() for path in files)}
    return [Sample(name, files, functools.partial(read_triplet, files)) for name, files in present.items()]


def centre_crop(frames: np.ndarray, width: int, height: int) -> np.ndarray:
    """Of [..., H, W, 3]."""
    top, left = (max(size - wanted, 0) // 2 for size, wanted in zip(frames.shape[-3:-1], (height, width), strict=True))
    return frames[..., top : top + height, left : left + width, :]
