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

from sepconv_lab.data import signatures
from sepconv_lab.data.triplets import bits_of
from sepconv_lab.media import cuts, images, video
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError

FORMAT = 2
_REPEAT = "repeated frames"


@dataclass(frozen=True)
class Clip:
    source: Path
    frames_file: Path  # [frame, H, W, 3] with no header, and then each frame's signature.
    digest: str  # Of the source's bytes.
    frames: int
    bits: int
    height: int
    width: int
    starts: np.ndarray  # First frames of the usable triplets.
    left_out: dict[str, int]

    def read_rows(self, start: int, top: int, rows: int, frames: int = 3) -> np.ndarray:
        """Some rows of consecutive frames. Plain reads, since mapped pages would count as our memory."""
        pixels = np.empty((frames, rows, self.width, 3), f"uint{self.bits}")
        with self.frames_file.open("rb") as file:
            for frame, target in enumerate(pixels, start):
                file.seek((frame * self.height + top) * self.width * 3 * pixels.itemsize)
                if file.readinto(target.data) != target.nbytes:
                    raise InputError(f"{self.frames_file} was cut short while in use: run the command again")
        return pixels

    def signatures(self) -> np.ndarray:
        offset = self.frames * self.height * self.width * 3 * self.bits // 8
        return np.fromfile(self.frames_file, signatures.DTYPE, offset=offset).reshape(self.frames, -1)


def files_of(source: Path) -> list[Path]:
    return images.one_of_each(images.list_frames(source)) if source.is_dir() else [source]


def cached_clip(source: Path, short_side: int | None) -> Clip:
    """`source` is a video file or a folder of frames."""
    files = files_of(source)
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
    described = {key: index[key] for key in ("digest", "frames", "bits", "height", "width", "left_out")}
    return Clip(source, frames_file, starts=starts, **described)


def _read_index(frames_file: Path) -> dict[str, Any] | None:
    with contextlib.suppress(OSError, InputError, KeyError):
        index = storage.read_json(frames_file.with_suffix(".json"), FORMAT)
        if frames_file.stat().st_size == index["bytes"]:
            return index
    return None


def _frames(source: Path, short_side: int | None) -> Iterator[np.ndarray]:
    if not source.is_dir():
        yield from video.decode_rgb(source, short_side)
        return
    for path in images.list_frames(source):
        yield _reduced(images.read_rgb(path), short_side)


def _reduced(frame: np.ndarray, short_side: int | None) -> np.ndarray:
    size = video.reduced_size(frame.shape[1], frame.shape[0], short_side)
    if frame.dtype == np.uint8:
        return np.asarray(Image.fromarray(frame).resize(size, Image.Resampling.BOX))
    # Pillow holds more than 8 bits only in an image of one channel.
    planes = []
    for plane in frame.transpose(2, 0, 1):
        reduced = Image.fromarray(plane.astype(np.float32)).resize(size, Image.Resampling.BOX)
        planes.append(np.rint(np.asarray(reduced)).astype(np.uint16))
    return np.stack(planes, 2)


def _decode(source: Path, short_side: int | None, file: BinaryIO) -> dict[str, Any]:
    faults: list[str | None] = []  # Between each frame and the next.
    changes: list[float] = []
    kept_signatures = []
    previous = None
    bits = 0
    for stored in _frames(source, short_side):
        bits = bits or bits_of(stored)
        frame = signatures.in_8_bits(stored)
        thumbnail = cuts.thumbnail(frame)
        kept_signatures.append(signatures.of_thumbnail(thumbnail))
        if previous is not None:
            if frame.shape != previous[0].shape or bits_of(stored) != bits:
                raise InputError(f"{source} changes size or depth at frame {len(faults) + 2}")
            difference = np.maximum(previous[0], frame) - np.minimum(previous[0], frame)
            changes.append(float(difference.mean()))
            repeated = changes[-1] < 0.7 and np.count_nonzero(difference > 8) <= difference.size // 5000
            faults.append(_REPEAT if repeated else "cuts" if cuts.is_cut(previous[1], thumbnail) else None)
        file.write(stored.tobytes())
        previous = frame, thumbnail
    if previous is None or len(faults) < 2:
        raise InputError(f"{source} has fewer than 3 frames")
    for index in range(1, len(changes) - 1):
        # A lossy codec refines a repeated frame, so it may only stand out against the motion on both sides.
        if changes[index] < min(2.0, changes[index - 1] / 6, changes[index + 1] / 6):
            faults[index] = _REPEAT
    triplet_faults = [faults[start] or faults[start + 1] for start in range(len(faults) - 1)]
    file.write(np.stack(kept_signatures).tobytes())
    return {
        "format": FORMAT,
        "bytes": file.tell(),
        "bits": bits,
        "frames": len(faults) + 1,
        "height": previous[0].shape[0],
        "width": previous[0].shape[1],
        "starts": [start for start, fault in enumerate(triplet_faults) if not fault],
        "left_out": dict(Counter(filter(None, triplet_faults))),
    }
