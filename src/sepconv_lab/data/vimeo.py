"""Vimeo-90k's triplets and septuplets (Xue et al., 2019)."""

import contextlib
import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
from torch import Tensor

from sepconv_lab.data import sequence_cache, trained_on
from sepconv_lab.data.benchmark_frames import BenchmarkFrames
from sepconv_lab.data.lists import read_list
from sepconv_lab.data.triplets import (
    Share,
    StoredTriplets,
    TrainingData,
    Window,
    bits_of,
    first_readable,
    held_out_count,
    random_corner,
    random_window,
    to_crops,
    to_floats,
)
from sepconv_lab.media.images import read_rgb, stacked
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.progress import progress

TRAINING_LISTS = {"tri_trainlist.txt": 3, "sep_trainlist.txt": 7}  # And the frames in each of their sequences.
_PUBLISHED_COUNTS = (51312, 51313, 64612)  # With any other, it is the user's own footage in this layout.
_SAMPLED_SEQUENCES = 256  # That are compared with the benchmarks, beside those with a file of the same size.


@dataclass(frozen=True)
class VimeoTriplets(StoredTriplets):
    sequences: Path
    entries: np.ndarray  # An array, since forked workers would each end up copying a list of strings.
    crop: int
    length: int = 3
    cache: bool = False

    @property
    def count(self) -> int:
        return len(self.entries)

    def crops(self, items: Sequence[int], generators: Sequence[np.random.Generator], size: int) -> Tensor:
        crops = []
        for item, generator in zip(items, generators, strict=True):
            gap = int(generator.integers(1, 4)) if self.length > 3 else 1
            first = int(generator.integers(self.length - 2 * gap)) if self.length > 3 else 0
            crops.append(self._crop(item, size, (first, first + gap, first + 2 * gap), generator))
        return to_crops(stacked(crops))

    def _crop(self, item: int, size: int, places: Sequence[int], generator: np.random.Generator) -> np.ndarray:
        folder, corner = self.sequences / self.entries[item], [0, 0]

        def choose_rows(height: int, width: int) -> slice:
            _check_size(folder, height, width, size)
            corner[:] = random_corner(height, width, size, generator)
            return slice(corner[0], corner[0] + size)

        if self.cache:
            files = [folder / f"im{place + 1}.png" for place in range(self.length)]
            rows = sequence_cache.read_rows(
                files, places, choose_rows, lambda: self.read(item, size, range(self.length))
            )
        else:
            frames = self.read(item, size, places)
            rows = frames[:, choose_rows(*frames.shape[1:3])]
        return rows[:, :, corner[1] : corner[1] + size]

    def window(self, item: int, generator: np.random.Generator, size: int) -> Window:
        """Any three in order."""
        first, middle, last = sorted(generator.choice(7, 3, replace=False).tolist()) if self.length > 3 else (0, 1, 2)
        frames = self.read(item, self.crop, (first, middle, last))
        rows, columns = random_window(frames.shape[1], frames.shape[2], size, generator)
        return Window(to_floats(frames[:, rows, columns]), (0.0, (middle - first) / (last - first), 1.0))

    def whole(self, item: int) -> Tensor:
        return to_floats(self.read(item, self.crop))

    def read(self, item: int, crop: int, places: Sequence[int] = (0, 1, 2)) -> np.ndarray:
        folder = self.sequences / self.entries[item]
        frames = [read_rgb(folder / f"im{place + 1}.png") for place in places]
        if len({frame.shape for frame in frames}) > 1:
            raise InputError(f"the frames in {folder} differ in size")
        _check_size(folder, frames[0].shape[0], frames[0].shape[1], crop)
        return stacked(frames)


def _check_size(folder: Path, height: int, width: int, crop: int) -> None:
    if min(height, width) < crop:
        raise InputError(f"crop={crop} is larger than the {width}x{height} frames in {folder}")


def vimeo_data(
    root: Path,
    crop: int,
    validation_share: Share,
    cache: bool | Literal["auto"] = False,
    benchmark_frames: BenchmarkFrames = BenchmarkFrames(),
    on_gpu: bool = False,
) -> TrainingData:
    """With `cache="auto"`, decoded frames are kept on disk where a GPU would wait for them and there is room."""
    listing = next((root / name for name in TRAINING_LISTS if (root / name).is_file()), None)
    if listing is None:
        raise InputError(
            f"no Vimeo-90k training list ({' or '.join(TRAINING_LISTS)}) in {root}: "
            "set data.root, or run `sepconv-lab download vimeo90k`"
        )
    sequences = root / "sequences"
    length = TRAINING_LISTS[listing.name]
    kind = "triplets" if length == 3 else "septuplets"
    listed = sorted(read_list(listing, sequences))
    sizes = _file_sizes(sequences, listed, length)
    if not sizes:
        raise InputError(f"none of the {len(listed)} {kind} in {listing} is under {sequences}")
    omissions = ""
    if len(sizes) < len(listed):
        omissions = f"; {len(listed) - len(sizes)} of the {len(listed)} listed are missing"

    everything = VimeoTriplets(sequences, np.array(list(sizes)), crop, length)
    sample = everything.read(first_readable(everything.whole, everything.count), crop)
    bits = bits_of(sample)
    leaked = _with_benchmark_frames(everything, sizes, benchmark_frames)
    benchmark_frames.announce(len(leaked), kind)
    entries = [entry for entry in sizes if entry not in leaked]
    if not entries:
        raise InputError(f"{root} has nothing to train on: all its {kind} are left out, as {benchmark_frames.names}'s")

    # Triplets of one source video share their first folder, so no folder may straddle the split.
    videos = sorted({entry.split("/")[0] for entry in entries}, key=storage.digest)
    held_out = set(videos[: held_out_count(len(videos), validation_share)])
    for_training = [entry for entry in entries if entry.split("/")[0] not in held_out]
    for_validation = [entry for entry in entries if entry.split("/")[0] in held_out]
    cached_bytes = len(entries) * length * sample[0].nbytes
    is_cached = bits == 8 and cache is not False  # The cache holds only bytes.
    if cache == "auto":
        is_cached = is_cached and on_gpu and sequence_cache.has_room_for(cached_bytes)
    if is_cached:
        omissions += f"; decoded frames are kept in {storage.cache_root()}, up to {cached_bytes / 1e9:.1f} GB"
        omissions += " (data.cache=false does without)"
    everything = replace(everything, cache=is_cached)
    train = replace(everything, entries=np.array(for_training))
    # Sizes stand in for 33 GB of content: a PNG's length changes with its pixels.
    fingerprint = storage.digest(["vimeo90k" if bits == 8 else "deep", [(name, sizes[name]) for name in for_training]])
    read = functools.partial(train.read, crop=1, places=range(length))
    return TrainingData(
        train,
        replace(everything, entries=np.array(for_validation)) if held_out else None,
        fingerprint,
        f"{len(for_training)} Vimeo-90k {kind}, and {len(for_validation)} for validation{omissions}",
        storage.digest([(entry, sizes[entry]) for entry in for_validation]),
        bits=bits,
        is_public=len(listed) in _PUBLISHED_COUNTS,
        frames_seen=functools.partial(trained_on.of_items, read, train.count, fingerprint),
    )


def _file_sizes(sequences: Path, entries: list[str], length: int) -> dict[str, list[int]]:
    """Of those that are whole."""
    sizes = {}
    for entry in progress(entries, desc="Checking Vimeo-90k", unit="triplet"):
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            sizes[entry] = [os.path.getsize(f"{sequences}/{entry}/im{n + 1}.png") for n in range(length)]  # noqa: PTH202
    return sizes


def _with_benchmark_frames(
    triplets: VimeoTriplets, sizes: dict[str, list[int]], benchmark_frames: BenchmarkFrames
) -> set[str]:
    if not benchmark_frames:
        return set()
    entries = list(sizes)
    suspects = [item for item, entry in enumerate(entries) if benchmark_frames.files_by_size.keys() & sizes[entry]]

    def read(item: int) -> np.ndarray:
        return triplets.read(item, 1, range(triplets.length))

    items = benchmark_frames.items_among(read, len(entries), storage.digest(sizes), _SAMPLED_SEQUENCES, suspects)
    for item in suspects:
        files = [triplets.sequences / entries[item] / f"im{place + 1}.png" for place in range(triplets.length)]
        if any(map(benchmark_frames.has_file, files)):
            items.add(item)
    return {entries[item] for item in items}
