"""Keeps a conversion's finished work in a hidden folder beside its output, so that the same command continues it."""

import contextlib
import dataclasses
import json
import logging
import shutil
import time
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
from filelock import FileLock, Timeout

from sepconv_lab.media import colour
from sepconv_lab.media.colour import Native
from sepconv_lab.media.picture import Picture
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError

FORMAT = 1
WORTH_KEEPING_SECONDS = 3.0  # Of work. Less is quicker to do again than to store.

logger = logging.getLogger(__name__)


@dataclass
class Progress:
    """Where the finished parts end."""

    time: str = "0"  # Of the next output frame, as a fraction.
    output_frames: int = 0
    source_frames: int = 0
    cuts: int = 0
    writer: dict[str, Any] = field(default_factory=dict)


class WorkDirectory:
    """Finished parts are encoded. The new frames of the part under way are kept as they are, to be encoded again."""

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        self.folder, self.identity, self.frames = folder, identity, folder / "made"
        self.progress, self.is_continued = Progress(), False
        self.can_continue = None not in identity.values()
        self.started = self.part_started = time.monotonic()

    def load(self) -> None:
        path, saved = self.folder / "progress.json", {}
        with contextlib.suppress(InputError, OSError):
            saved = storage.read_json(path, FORMAT)
        if saved and (changed := [key for key, value in self.identity.items() if saved["identity"].get(key) != value]):
            logger.warning("Starting anew: the unfinished conversion there had another %s", " and ".join(changed))
        elif saved and self.can_continue and self._is_whole(progress := Progress(**saved["progress"])):
            self.progress, self.is_continued = progress, True
            self.part_started -= WORTH_KEEPING_SECONDS  # Or attempts that are all short would get nowhere.
            kept = progress.output_frames + len(list(self.frames.glob("*.npz")))
            logger.info("Continuing an unfinished conversion, with %d frames kept", kept)
            return
        for leftover in self.folder.iterdir():
            if leftover.name != "lock":
                shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink()
        self.save(self.progress)

    def _is_whole(self, progress: Progress) -> bool:
        log = self.folder / ("times" if "count" in progress.writer else "packets")
        frames = self.folder / "frames"
        has_frames = "count" not in progress.writer or sum(1 for _ in frames.glob("*")) >= progress.writer["count"]
        if has_frames and (log.stat().st_size if log.is_file() else 0) >= progress.writer.get("bytes", 0):
            return True
        logger.warning("Starting anew: some of the unfinished conversion's files are gone")
        return False

    def save(self, progress: Progress) -> None:
        content = {"format": FORMAT, "identity": self.identity, "progress": dataclasses.asdict(progress)}
        storage.write_json(self.folder / "progress.json", content)
        self.progress, self.part_started = progress, time.monotonic()
        self.frames.mkdir(exist_ok=True)
        for path in self.frames.glob("*.npz"):
            if Fraction(path.stem.replace("_", "/")) < Fraction(progress.time):
                path.unlink()

    @property
    def is_worth_keeping(self) -> bool:
        return self.can_continue and (self.is_continued or time.monotonic() - self.started >= WORTH_KEEPING_SECONDS)

    def _path(self, when: Fraction) -> Path:
        return self.frames / f"{when.numerator}_{when.denominator}.npz"

    def keep(self, when: Fraction, native: Native) -> None:
        """Not flushed: a zip file has checksums, and one that a power cut spoilt is only made again."""
        if not self.can_continue or time.monotonic() - self.part_started < WORTH_KEEPING_SECONDS:
            return
        if colour.layers_of(native):  # Its header has no form here. It is made again.
            return
        if isinstance(native, Picture):
            planes, about = (
                [native.pixels],
                {**vars(native), "pixels": None, "icc_profile": (native.icc_profile or b"").hex()},
            )
        else:
            planes = colour.planes(native)
            about = {"format": native.format.name, **{tag: int(getattr(native, tag)) for tag in colour.TAGS}}
        np.savez(self._path(when), *planes, about=json.dumps(about))

    def kept(self, when: Fraction) -> Native | None:
        if not self.is_continued:
            return None
        try:
            with np.load(self._path(when), allow_pickle=False) as stored:
                about, planes = json.loads(str(stored["about"])), [stored[f"arr_{n}"] for n in range(len(stored) - 1)]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        if "format" not in about:
            return Picture(**about | {"pixels": planes[0], "icc_profile": bytes.fromhex(about["icc_profile"]) or None})
        frame = av.VideoFrame(planes[0].shape[1], planes[0].shape[0], about.pop("format"))
        for target, plane in zip(colour.planes(frame), planes, strict=True):
            target[:] = plane
        for tag, value in about.items():
            setattr(frame, tag, value)
        return frame


@contextlib.contextmanager
def work_directory(output: Path, identity: dict[str, Any]) -> Iterator[WorkDirectory]:
    """Gone afterwards, unless a failure left enough in it. `identity` names everything that decides the output."""
    folder = output.with_name(f".{output.name[:48]}.{storage.digest(output.name)[:8]}.partial")
    folder.mkdir(parents=True, exist_ok=True)
    lock, work, is_kept = FileLock(folder / "lock"), WorkDirectory(folder, json.loads(json.dumps(identity))), False
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"another process is writing {output}") from None
    try:
        work.load()
        yield work
    except BaseException:
        if is_kept := work.is_worth_keeping:
            logger.info("The finished work is kept in %s: the same command continues from there", folder)
        raise
    finally:
        lock.release()
        if not is_kept:
            shutil.rmtree(folder, ignore_errors=True)
