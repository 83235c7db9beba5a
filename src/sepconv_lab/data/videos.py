"""Training on any folder of clips, or of folders of frames."""

import dataclasses
import logging
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from annotated_types import Gt
from torch import Tensor

from sepconv_lab.data.benchmark_frames import BenchmarkFrames
from sepconv_lab.data.clip_cache import Clip, cached_clip, files_of
from sepconv_lab.data.lists import read_list
from sepconv_lab.data.trained_on import TrainedOn, joined
from sepconv_lab.data.triplets import (
    Share,
    StoredTriplets,
    TrainingData,
    Window,
    held_out_count,
    random_corner,
    random_window,
    to_crops,
    to_floats,
)
from sepconv_lab.data.vimeo import TRAINING_LISTS
from sepconv_lab.data.walking import walk
from sepconv_lab.media.images import is_image, stacked
from sepconv_lab.media.video import VIDEO_SUFFIXES
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.progress import progress

_NEARBY_FRAMES = 15  # On either side of a benchmark's frame. They show nearly the same, and are left out with it.

logger = logging.getLogger(__name__)


class ClipTriplets(StoredTriplets):
    def __init__(self, clips: Sequence[Clip]) -> None:
        self.clips = clips
        self.firsts = np.cumsum([0, *(len(clip.starts) for clip in clips)])
        self.count = int(self.firsts[-1])

    def crops(self, items: Sequence[int], generators: Sequence[np.random.Generator], size: int) -> Tensor:
        crops = []
        for item, generator in zip(items, generators, strict=True):
            clip, start = self._find(item)
            top, left = random_corner(clip.height, clip.width, size, generator)
            crops.append(clip.read_rows(start, top, size)[:, :, left : left + size])
        return to_crops(stacked(crops))

    def window(self, item: int, generator: np.random.Generator, size: int) -> Window:
        """Three to five frames, as far as no cut or repeated frame comes between."""
        clip, start = self._find(item)
        count, wanted = 3, generator.choice([3, 3, 4, 5])
        while count < wanted and start + count - 2 in clip.starts:
            count += 1
        rows, columns = random_window(clip.height, clip.width, size, generator)
        frames = clip.read_rows(start, rows.start, rows.stop - rows.start, count)[:, :, columns]
        return Window(to_floats(frames), np.linspace(0, 1, count).tolist())

    def whole(self, item: int) -> Tensor:
        clip, start = self._find(item)
        return to_floats(clip.read_rows(start, 0, clip.height))

    def frames_seen(self) -> TrainedOn:
        parts = []
        for clip in self.clips:
            frames = np.unique(clip.starts[:, None] + np.arange(3))
            parts.append(TrainedOn(clip.signatures()[frames], [clip.digest]))
        return joined(parts)

    def _find(self, item: int) -> tuple[Clip, int]:
        index = int(np.searchsorted(self.firsts, item, "right")) - 1
        return self.clips[index], int(self.clips[index].starts[item - self.firsts[index]])


def _listed_sequences(folder: Path) -> list[Path]:
    """Vimeo's layout, from its top or from `sequences`. Its test sequences lie among the others."""
    top = folder.absolute().parent if folder.name == "sequences" else folder
    lists = [top / name for name in TRAINING_LISTS if (top / name).is_file()]
    if not lists or not (top / "sequences").is_dir():
        return []
    found = [
        path
        for each in lists
        for entry in read_list(each, top / "sequences")
        if (path := top / "sequences" / entry).is_dir()
    ]
    if not found:
        raise InputError(f"none of the sequences in {lists[0]} is under {top / 'sequences'}")
    return found


def find_clips(root: Path) -> list[Path]:
    if not root.is_dir():
        raise InputError(f"data.root is not a folder: {root}")
    found = []
    for folder, subfolders, paths in walk(root):
        if listed := _listed_sequences(folder):
            found += listed
            subfolders.clear()
            continue
        videos = [path for path in paths if path.suffix.lower() in VIDEO_SUFFIXES]
        # Images beside videos are their thumbnails, not frames.
        found += videos or ([folder] if sum(map(is_image, paths)) >= 3 else [])
    if not found:
        raise InputError(f"{root} holds no videos, and no folders of 3 or more frames")
    return sorted(found)


def _read_clips(sources: list[Path], short_side: int | None) -> list[Clip | InputError]:
    def read(source: Path) -> Clip | InputError:
        try:
            return cached_clip(source, short_side)
        except InputError as error:
            return error

    pool = ThreadPoolExecutor(min(torch.get_num_threads(), 8))
    try:
        return list(progress(pool.map(read, sources), total=len(sources), desc="Reading clips", unit="clip"))
    finally:
        pool.shutdown(cancel_futures=True)


def _without_benchmark_frames(clip: Clip, benchmark_frames: BenchmarkFrames) -> Clip:
    if not benchmark_frames:
        return clip
    # A video is one file, which stands for all its frames.
    is_same_file = np.array([benchmark_frames.has_file(path) for path in files_of(clip.source)])
    is_same_file = np.resize(is_same_file, clip.frames)
    middles = clip.starts + 1
    # The same file may be a black frame or a title card, and so says nothing about the frames around it.
    is_left_out = _is_near(middles, is_same_file, 1)
    is_left_out |= _is_near(middles, benchmark_frames.among(clip.signatures()), _NEARBY_FRAMES)
    return dataclasses.replace(clip, starts=clip.starts[~is_left_out])


def _is_near(places: np.ndarray, is_marked: np.ndarray, reach: int) -> np.ndarray:
    marked = np.flatnonzero(is_marked)
    return np.searchsorted(marked, places - reach) < np.searchsorted(marked, places + reach, "right")


def _described(clip: Clip, whole: Clip) -> tuple[object, ...]:
    """What a run's identity knows of it."""
    described: tuple[object, ...] = clip.digest, clip.height, clip.width, len(clip.starts)
    if clip.bits != 8:
        described += (clip.bits,)
    if len(clip.starts) < len(whole.starts):
        described += (clip.starts.tolist(),)
    return described


def video_data(
    root: Path,
    crop: int,
    short_side: Annotated[int, Gt(0)] | None = 256,
    validation_share: Share = 0.1,
    benchmark_frames: BenchmarkFrames = BenchmarkFrames(),
) -> TrainingData:
    if short_side and crop > short_side:
        raise InputError(f"crop={crop} is larger than the frames, which data.short_side reduces to {short_side}")
    usable: dict[str, Clip] = {}
    left_out: Counter[str] = Counter()
    for clip in _read_clips(find_clips(root), short_side):
        if isinstance(clip, InputError):
            logger.warning("Left out: %s", clip)
            left_out["unreadable clips"] += 1
        elif min(clip.height, clip.width) < crop:
            left_out[f"clips smaller than the crop of {crop}"] += 1
        elif clip.digest in usable:
            left_out["copies of other clips"] += 1
        else:
            left_out.update({f"triplets with {fault}": count for fault, count in clip.left_out.items()})
            usable[clip.digest] = clip

    deep_clips = sum(clip.bits > 8 for clip in usable.values())
    if deep_clips:
        logger.info("Clips of more than 8 bits, which are kept at 16 and take twice the cache: %d", deep_clips)

    # In order of content, so that renaming or moving files changes neither the split nor the run.
    clips = [_without_benchmark_frames(usable[digest], benchmark_frames) for digest in sorted(usable)]
    leaked = sum(len(usable[clip.digest].starts) - len(clip.starts) for clip in clips)
    benchmark_frames.announce(leaked, "triplets")
    if leaked:
        left_out[f"triplets that are also in {benchmark_frames.names}"] = leaked
    clips = [clip for clip in clips if len(clip.starts)]
    omissions = ""
    if left_out:
        omissions = "; left out: " + ", ".join(f"{count} {what}" for what, count in left_out.items())
    if not clips:
        raise InputError(f"{root} has nothing to train on{omissions}")

    held_out = held_out_count(len(clips), validation_share)
    train = ClipTriplets(clips[held_out:])
    content = [_described(clip, usable[clip.digest]) for clip in clips]
    return TrainingData(
        train,
        ClipTriplets(clips[:held_out]) if held_out else None,
        storage.digest(["videos", 1, content[held_out:]]),
        f"{train.count} triplets from {len(train.clips)} clips, and {held_out} clips for validation{omissions}",
        storage.digest(content[:held_out]),
        bits=max(clip.bits for clip in clips[:held_out] or clips),
        frames_seen=train.frames_seen,
    )
