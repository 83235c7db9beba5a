"""What a run keeps of its training frames, so that a later score on those very frames can be marked."""

import contextlib
import io
import zipfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sepconv_lab.data import signatures
from sepconv_lab.utils import storage
from sepconv_lab.utils.progress import progress

FILE = "trained_on.npz"
_FORMAT = 1
_MOST_READ_ITEMS = 4096


class TrainedOn(NamedTuple):
    signatures: np.ndarray = np.zeros((0, signatures.LENGTH), signatures.DTYPE)
    videos: Sequence[str] = ()  # The digests of whole files.


def of_items(read: Callable[[int], np.ndarray], count: int, fingerprint: str) -> TrainedOn:
    """Reads a set whose items are slow to read, or an even sample of a large one. The result is cached."""
    path = storage.cache_root() / f"trained-on-{_FORMAT}" / f"{fingerprint[:32]}.npz"
    if path.is_file():
        return load(path)
    items = np.linspace(0, count - 1, min(count, _MOST_READ_ITEMS)).astype(int).tolist()
    parts = []
    for item in progress(items, desc="Noting the training frames", unit="item"):
        with contextlib.suppress(Exception):  # Training names it, and replaces it.
            parts.append(TrainedOn(signatures.of_frames(read(item))))
    found = joined(parts)
    with contextlib.suppress(OSError):  # A read-only cache only costs time.
        save(path, found)
    return found


def joined(parts: Iterable[TrainedOn]) -> TrainedOn:
    parts = [TrainedOn(), *parts]
    videos = {digest for part in parts for digest in part.videos}
    return TrainedOn(np.unique(np.concatenate([part.signatures for part in parts]), axis=0), sorted(videos))


def of_checkpoint(path: Path) -> TrainedOn:
    """Returns what the run that a checkpoint lies in has kept, or nothing."""
    folder = path.parent.parent if path.parent.name == "checkpoints" else path.parent
    return load(folder / FILE)


def save(path: Path, content: TrainedOn) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, format=_FORMAT, signatures=content.signatures, videos=np.array(content.videos, str))
    storage.write_bytes(path, buffer.getvalue())


def load(path: Path) -> TrainedOn:
    try:
        with np.load(path) as stored:
            found = int(stored["format"]), stored["signatures"], stored["videos"].tolist()
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return TrainedOn()
    storage.check_format(path, found[0], _FORMAT)
    return TrainedOn(*found[1:])
