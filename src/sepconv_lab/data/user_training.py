"""A user's own data set: anything with a length, whose items are three or more frames at even steps."""

import contextlib
import functools
import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sepconv_lab.data import maps, trained_on
from sepconv_lab.data.benchmark_frames import BenchmarkFrames
from sepconv_lab.data.triplets import (
    StoredTriplets,
    TrainingData,
    Window,
    first_readable,
    held_out_count,
    random_corner,
    random_window,
)
from sepconv_lab.data.walking import walk
from sepconv_lab.runs.sweep_folder import SWEEP_FILE
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.progress import progress

_SAMPLED_ITEMS = 16
_COMPARED_ITEMS = 4096  # With the benchmarks.


@dataclass(frozen=True)
class UserTriplets(StoredTriplets):
    items: Any
    indices: Sequence[int]
    crop: int
    layout: maps.Layout = ()

    @property
    def count(self) -> int:
        return len(self.indices)

    def crops(self, items: Sequence[int], generators: Sequence[np.random.Generator], size: int) -> Tensor:
        crops = []
        for frames, generator in zip(map(self.read, items), generators, strict=True):
            first = int(generator.integers(len(frames) - 2))
            top, left = random_corner(frames.shape[2], frames.shape[3], size, generator)
            crops.append(frames[first : first + 3, :, top : top + size, left : left + size])
        return torch.stack(crops)

    def window(self, item: int, generator: np.random.Generator, size: int) -> Window:
        frames = self.read(item)
        rows, columns = random_window(frames.shape[2], frames.shape[3], size, generator)
        return Window(frames[:, :, rows, columns], np.linspace(0, 1, len(frames)).tolist())

    def whole(self, item: int) -> Tensor:
        return self.read(item)[:3, :3]

    def read(self, item: int) -> Tensor:
        frames, layout = self.read_any(item)
        if layout != self.layout:
            raise InputError(f"item {self.indices[item]} has the maps {dict(layout)}, and others {dict(self.layout)}")
        return frames

    def pixels(self, item: int) -> np.ndarray:
        """Returns its colours as [frame, H, W, 3] uint16."""
        colours = self.read(item)[:, :3].clamp(0, 1)
        return colours.mul(65535).round().permute(0, 2, 3, 1).numpy().astype(np.uint16)

    def read_any(self, item: int) -> tuple[Tensor, maps.Layout]:
        index = self.indices[item]
        if not isinstance(given := self.items[index], Mapping):
            return self._frames(given, index), ()
        if "frames" not in given:
            raise InputError(
                f"item {index} is a dictionary of {', '.join(map(str, given))}: return its frames, in order, "
                "alone or under 'frames'"
            )
        frames, others = self._frames(given["frames"], index), {str(k): v for k, v in given.items() if k != "frames"}
        return maps.pack(frames, others, index) if others else (frames, ())

    def _frames(self, given: Any, index: int) -> Tensor:
        """[frame, 3, H, W] in 0..1, from tensors, arrays or Pillow's images, with channels first or last."""
        if any(isinstance(each, str | os.PathLike) for each in given):
            raise InputError(f"item {index} holds text or a path: return the frames themselves, and nothing else")
        frames = torch.stack([each if isinstance(each, Tensor) else torch.as_tensor(np.array(each)) for each in given])
        if frames.ndim == 4 and frames.shape[1] != 3 and frames.shape[3] == 3:
            frames = frames.permute(0, 3, 1, 2)
        if frames.ndim != 4 or frames.shape[1] != 3 or len(frames) < 3:
            raise InputError(f"item {index} must be 3 or more RGB frames, but has the shape {tuple(frames.shape)}")
        if min(frames.shape[2:]) < self.crop:
            raise InputError(f"crop={self.crop} is larger than item {index}, of {frames.shape[3]}x{frames.shape[2]}")
        frames = frames.float() / {torch.uint8: 255, torch.uint16: 65535}.get(frames.dtype, 1)
        if not -0.01 <= frames.min() <= frames.max() <= 1.01:
            raise InputError(
                f"item {index} must be uint8, or floats in 0..1, but spans {frames.min():g} to {frames.max():g}"
            )
        return frames.contiguous()


def user_data(
    items: Any,
    crop: int,
    validation_share: float = 0.1,
    identity: str = "",
    benchmark_frames: BenchmarkFrames = BenchmarkFrames(),
) -> TrainingData:
    """The last items are for validation: neighbours often come from one clip, and must not straddle the split."""
    if not len(items):
        raise InputError("it has no items")
    everything = UserTriplets(items, range(len(items)), crop)
    sound = first_readable(everything.read_any, everything.count)
    frames, layout = everything.read_any(sound)
    everything = replace(everything, layout=layout)
    if not torch.equal(frames.nan_to_num(), everything.read(sound).nan_to_num()):
        raise InputError("an item must be the same each time that it is read: sepconv-lab crops and flips them itself")

    own_fingerprint = str(getattr(items, "fingerprint", ""))
    leaked = _with_benchmark_frames(everything, identity + own_fingerprint, benchmark_frames)
    benchmark_frames.announce(len(leaked), "items")
    indices = [index for index in everything.indices if index not in leaked] if leaked else everything.indices
    if not indices:
        raise InputError(f"it has nothing to train on: all its items are left out, as {benchmark_frames.names}'s")

    held_out = held_out_count(len(indices), validation_share)
    train = replace(everything, indices=indices[: len(indices) - held_out])
    validation = replace(everything, indices=indices[len(indices) - held_out :])
    fingerprint = storage.digest([identity, train.count, _sampled_content(train), own_fingerprint, *sorted(leaked)])
    return TrainingData(
        train,
        validation if held_out else None,
        fingerprint,
        f"{train.count} items of {type(items).__name__}, and {held_out} for validation",
        storage.digest([held_out, _sampled_content(validation)]),
        train.layout,
        bits=16 if _is_deep(items[sound]) else 8,
        frames_seen=functools.partial(trained_on.of_items, train.pixels, train.count, fingerprint),
    )


def folder_digest(folder: Path) -> str:
    """Returns a digest of the names and contents of a folder's files, but for hidden ones, code and runs.

    A file is read again only if its size or its times have changed.
    """
    stamps = {}
    for parent, subfolders, paths in walk(folder):
        if parent / "run.json" in paths or parent / SWEEP_FILE in paths:
            subfolders.clear()
            continue
        for path in paths:
            if path.suffix not in (".py", ".pyc"):
                status = path.stat()
                stamps[path] = f"{path.relative_to(folder)} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"

    memory = storage.cache_root() / "folder-digests-1" / f"{storage.digest(str(folder.resolve()))[:32]}.json"
    known = {}
    with contextlib.suppress(OSError, InputError, KeyError):
        known = storage.read_json(memory, 1)["files"]
    unread = [path for path, stamp in stamps.items() if stamp not in known]
    for path in progress(unread, desc=f"Reading {folder}", unit="file"):
        known[stamps[path]] = storage.file_digest(path)
    if unread:
        with contextlib.suppress(OSError):  # A read-only cache only costs time.
            storage.write_json(memory, {"format": 1, "files": {stamp: known[stamp] for stamp in stamps.values()}})
    return storage.digest({path.relative_to(folder).as_posix(): known[stamp] for path, stamp in stamps.items()})


def _is_deep(item: Any) -> bool:
    first_frame = (item["frames"] if isinstance(item, Mapping) else item)[0]
    return getattr(first_frame, "dtype", None) in (torch.uint16, np.dtype(np.uint16))


def _with_benchmark_frames(triplets: UserTriplets, identity: str, benchmark_frames: BenchmarkFrames) -> set[int]:
    if not benchmark_frames:
        return set()

    content = storage.digest([identity, triplets.count, _sampled_content(triplets)])
    return benchmark_frames.items_among(triplets.pixels, triplets.count, content, _COMPARED_ITEMS)


def _sampled_content(triplets: UserTriplets) -> list[str]:
    """Reading every item could take hours, so a few stand for the content."""
    items = np.linspace(0, triplets.count - 1, _SAMPLED_ITEMS if triplets.count else 0).astype(int).tolist()
    digests = dict.fromkeys(items, "damaged")
    for item in digests:
        with contextlib.suppress(Exception):  # Training names it, and replaces it.
            digests[item] = hashlib.sha256(triplets.read(item).numpy().tobytes()).hexdigest()
    return list(digests.values())
