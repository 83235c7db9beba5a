"""Decodes a clip once into raw frames on disk, and notes which of its triplets are fit to train on."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from filelock import FileLock
from PIL import Image

from sepconv_lab.media import cuts, images, video
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError

FORMAT = 1
_REPEAT = "repeated frames"


@dataclass(frozen=True)
class Clip:
    source: Path
    frames_file: Path  # [frame, H, W, 3] uint8, with no header.
    digest: str  # Of the source's bytes.
    height: int
    width: int
    starts: np.ndarray  # First frames of the usable triplets.
    left_out: dict[str, int]

    def read_rows(self, start: int, top: int, rows: int, frames: int = 3) -> np.ndarray:
        """Some rows of consecutive frames. Plain reads, since mapped pages would count as our memory."""
        pixels = np.empty((frames, rows, self.width, 3), np.uint8)
        with self.frames_file.open("rb") as file:
            for frame, target in enumerate(pixels, start):
                file.seek((frame * self.height + top) * self.width * 3)
                if file.readinto(target.data) != target.nbytes:
                    raise InputError(f"{self.frames_file} was cut short while in use: run the command again")
        return pixels


def cached_clip(source: Path, short_side: int | None) -> Clip:
    """`source` is a video file or a folder of frames."""
    files = images.one_of_each(images.list_frames(source)) if source.is_dir() else [source]
    stamps = [(str(path.resolve()), (stat := path.stat()).st_size, stat.st_mtime_ns) for path in files]
    folder = storage.cache_root() / f"clips-{FORMAT}"
    frames_file = folder / f"{storage.digest([stamps, short_side])[:32]}.rgb"
    index = _read_index(frames_file)
    if index is None:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(frames_file.with_suffix(".lock")):
            index = _read_index(frames_file)  # Another job may have made it while we waited.
            if index is None:
                with storage.atomic_path(frames_file, is_locked=True) as partial, partial.open("wb") as file:
                    index = _decode(source, short_side, file) | {"digest": storage.file_digest(*files)}
                storage.write_json(frames_file.with_suffix(".json"), index)
    starts = np.array(index["starts"], np.int32)
    return Clip(source, frames_file, index["digest"], index["height"], index["width"], starts, index["left_out"])


def _read_index(frames_file: Path) -> dict[str, Any] | None:
    with contextlib.suppress(OSError, InputError, KeyError):
        index = storage.read_json(frames_file.with_suffix(".json"), FORMAT)
        if frames_file.stat().st_size == index["frames"] * index["height"] * index["width"] * 3:
            return index
    return None


def _frames(source: Path, short_side: int | None) -> Iterator[np.ndarray]:
    if not source.is_dir():
        yield from video.decode_rgb(source, short_side)
        return
    for path in images.list_frames(source):
        image = Image.fromarray(images.read_rgb(path))
        yield np.asarray(image.resize(video.reduced_size(*image.size, short_side), Image.Resampling.BOX))


def _decode(source: Path, short_side: int | None, file: BinaryIO) -> dict[str, Any]:
    faults: list[str | None] = []  # Between each frame and the next.
    changes: list[float] = []
    previous = None
    for frame in _frames(source, short_side):
        thumbnail = cuts.thumbnail(frame)
        if previous is not None:
            if frame.shape != previous[0].shape:
                raise InputError(f"{source} changes size at frame {len(faults) + 2}")
            difference = np.maximum(previous[0], frame) - np.minimum(previous[0], frame)
            changes.append(float(difference.mean()))
            repeated = changes[-1] < 0.7 and np.count_nonzero(difference > 8) <= difference.size // 5000
            faults.append(_REPEAT if repeated else "cuts" if cuts.is_cut(previous[1], thumbnail) else None)
        file.write(frame.tobytes())
        previous = frame, thumbnail
    if previous is None or len(faults) < 2:
        raise InputError(f"{source} has fewer than 3 frames")
    for index in range(1, len(changes) - 1):
        # A lossy codec refines a repeated frame, so it may only stand out against the motion on both sides.
        if changes[index] < min(2.0, changes[index - 1] / 6, changes[index + 1] / 6):
            faults[index] = _REPEAT
    triplet_faults = [faults[start] or faults[start + 1] for start in range(len(faults) - 1)]
    return {
        "format": FORMAT,
        "frames": len(faults) + 1,
        "height": previous[0].shape[0],
        "width": previous[0].shape[1],
        "starts": [start for start, fault in enumerate(triplet_faults) if not fault],
        "left_out": dict(Counter(filter(None, triplet_faults))),
    }
