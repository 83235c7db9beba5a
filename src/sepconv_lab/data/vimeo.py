"""Vimeo-90k's triplets (Xue et al., 2019)."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from torch import Tensor

from sepconv_lab import storage
from sepconv_lab.data.lists import read_list
from sepconv_lab.data.triplets import TrainingData, Window, random_corner, random_window, to_floats
from sepconv_lab.errors import InputError
from sepconv_lab.media.images import read_rgb
from sepconv_lab.progress import progress

FRAMES = ("im1.png", "im2.png", "im3.png")


@dataclass(frozen=True)
class VimeoTriplets:
    sequences: Path
    entries: np.ndarray  # An array, since forked workers would each end up copying a list of strings.
    crop: int

    @property
    def count(self) -> int:
        return len(self.entries)

    def crops(self, items: Sequence[int], generators: Sequence[np.random.Generator], size: int) -> Tensor:
        crops = []
        for item, generator in zip(items, generators, strict=True):
            frames = self.read(item, size)
            top, left = random_corner(*frames.shape[1:3], size, generator)  # type: ignore[call-arg]
            crops.append(frames[:, top : top + size, left : left + size])
        return to_floats(np.stack(crops))

    def window(self, item: int, generator: np.random.Generator, size: int) -> Window:
        frames = self.read(item, self.crop)
        rows, columns = random_window(frames.shape[1], frames.shape[2], size, generator)
        return Window(to_floats(frames[:, rows, columns]), (0.0, 0.5, 1.0))

    def read(self, item: int, crop: int) -> np.ndarray:
        folder = self.sequences / self.entries[item]
        frames = [read_rgb(folder / name) for name in FRAMES]
        if len({frame.shape for frame in frames}) > 1:
            raise InputError(f"the frames in {folder} differ in size")
        height, width = frames[0].shape[:2]
        if min(height, width) < crop:
            raise InputError(f"crop={crop} is larger than the {width}x{height} frames in {folder}")
        return np.stack(frames)


def vimeo_data(root: Path, crop: int, validation_share: float) -> TrainingData:
    listing, sequences = root / "tri_trainlist.txt", root / "sequences"
    if not listing.is_file():
        raise InputError(
            f"no Vimeo-90k training list at {listing}: set data.root, or run `sepconv-lab download vimeo90k`"
        )
    listed = sorted(read_list(listing))
    sizes = {}
    for entry in progress(listed, desc="Checking Vimeo-90k", unit="triplet"):
        try:
            sizes[entry] = [os.path.getsize(f"{sequences}/{entry}/{name}") for name in FRAMES]  # noqa: PTH202
        except (FileNotFoundError, NotADirectoryError):
            continue
    if not sizes:
        raise InputError(f"none of the {len(listed)} triplets in {listing} is under {sequences}")
    # Triplets of one source video share their first folder, and must not straddle the split.
    videos = sorted({entry.split("/")[0] for entry in sizes}, key=storage.digest)
    held_out = set(
        videos[: min(max(round(validation_share * len(videos)), int(validation_share > 0)), len(videos) - 1)]
    )
    train, validation = (
        VimeoTriplets(
            sequences, np.array([entry for entry in sizes if (entry.split("/")[0] in held_out) == held]), crop
        )
        for held in (False, True)
    )
    train.read(0, crop)
    missing = (
        f"; {len(listed) - len(sizes)} of the {len(listed)} listed are missing" if len(sizes) < len(listed) else ""
    )
    return TrainingData(
        train,
        validation if held_out else None,
        # Sizes stand in for 33 GB of content: a PNG's length changes with its pixels.
        storage.digest(["vimeo90k", [(entry, sizes[entry]) for entry in train.entries.tolist()]]),
        f"{train.count} Vimeo-90k triplets, and {validation.count} for validation{missing}",
    )
