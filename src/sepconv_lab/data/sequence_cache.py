"""Keeps the decoded frames of short sequences on disk, so that a crop reads only its own rows."""

import contextlib
import functools
import logging
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import describe

FORMAT = 1
_RESERVE_BYTES = 20 * 10**9  # For checkpoints, and for whatever else shares the disk.
_HEADER_BYTES = 8  # The height and the width. Then come the frames, as [frame, H, W, 3] uint8.

logger = logging.getLogger(__name__)

ChooseRows = Callable[[int, int], slice]  # From the height and the width.


def _folder() -> Path:
    return storage.cache_root() / f"sequences-{FORMAT}"


def has_room_for(nbytes: int) -> bool:
    """Whether the cache could grow to this size, and still leave the disk a reserve."""
    nearest = next(folder for folder in (_folder(), *_folder().absolute().parents) if folder.exists())
    free = shutil.disk_usage(nearest).free - _RESERVE_BYTES
    return free >= nbytes or free + sum(path.stat().st_size for path in _folder().glob("*/*.rgb")) >= nbytes


def read_rows(
    sources: Sequence[Path], places: Sequence[int], choose: ChooseRows, decode: Callable[[], np.ndarray]
) -> np.ndarray:
    """Some rows of some of the frames. `decode` makes all of them, on first use or when a source has changed."""
    name = storage.digest([(str(each.absolute()), (stat := each.stat()).st_size, stat.st_mtime_ns) for each in sources])
    path = _folder() / name[:2] / f"{name[:32]}.rgb"
    with contextlib.suppress(FileNotFoundError, NotADirectoryError), path.open("rb") as file:
        height, width = int.from_bytes(file.read(4), "little"), int.from_bytes(file.read(4), "little")
        if height and file.seek(0, 2) == _HEADER_BYTES + len(sources) * height * width * 3:
            rows = range(height)[choose(height, width)]
            pixels = np.empty((len(places), len(rows), width, 3), np.uint8)
            for place, target in zip(places, pixels, strict=True):
                file.seek(_HEADER_BYTES + (place * height + rows.start) * width * 3)
                file.readinto(target.data)
            return pixels
    frames = decode()
    try:
        storage.write_bytes(path, np.array(frames.shape[1:3], "<u4").tobytes() + frames.tobytes())
    except OSError as error:
        _warn_once(error.strerror or describe(error))
    return frames[list(places), choose(*frames.shape[1:3])]


@functools.cache
def _warn_once(cause: str) -> None:
    logger.warning("The cache in %s cannot grow (%s), so frames are decoded each time", storage.cache_root(), cause)
