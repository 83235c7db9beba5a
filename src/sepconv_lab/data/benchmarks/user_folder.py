"""A user's folder as a benchmark: triplets, sequences of frames, or videos, under whatever names they have."""

import logging
import re
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from sepconv_lab.data.benchmarks.samples import Sample, from_files
from sepconv_lab.data.walking import walk
from sepconv_lab.media.images import is_image, natural_key, one_of_each
from sepconv_lab.media.video import VIDEO_SUFFIXES, decode_rgb, open_video
from sepconv_lab.utils.errors import InputError

_ROLES = (
    {"first", "start", "begin", "prev", "previous", "before", "left"},
    {"gt", "truth", "groundtruth", "target", "label", "mid", "middle", "center", "centre", "cur", "current",
     "it", "imgt", "t"},
    {"last", "end", "next", "after", "right"},
)  # fmt: skip
_PREDICTIONS = {"ours", "pred", "prediction", "predicted", "output", "result", "mask"}

logger = logging.getLogger(__name__)


def own_samples(root: Path) -> list[Sample]:
    samples = []
    for folder, subfolders, paths in walk(root):
        videos = [path for path in paths if path.suffix.lower() in VIDEO_SUFFIXES]
        for video in videos:
            samples += video_samples(video, video.relative_to(root).as_posix())
        triplets = _split_by_role([folder / name for name in subfolders])
        if triplets:
            subfolders.clear()
        elif not videos:  # Images beside videos are their thumbnails, not frames.
            triplets = _in_one_folder(list(filter(is_image, paths)))
        named = {files[1].relative_to(root).with_suffix("").as_posix(): files for files in triplets}
        samples += _chained(from_files(named))
    return samples


def _chained(samples: list[Sample]) -> list[Sample]:
    """Gives triplets that share an end their neighbours, since they are a sequence."""
    earlier = {sample.files[2]: sample.files[0] for sample in samples}
    later = {sample.files[0]: sample.files[2] for sample in samples}
    return [sample.between(earlier.get(sample.files[0]), later.get(sample.files[2])) for sample in samples]


def _words(path: Path) -> set[str]:
    return set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", path.stem).lower()))


def _in_order(three: Sequence[Path]) -> list[Path]:
    """Puts those whose names say what they are in their places, and the rest in the order of their numbers."""
    shared = set.intersection(*map(_words, three))
    placed = {}
    for path in three:
        for place, words in enumerate(_ROLES):
            if (_words(path) - shared) & words:
                placed[place] = path
    if len(set(placed.values())) < len(placed):  # One name claims two places.
        return list(three)
    rest = (path for path in three if path not in placed.values())
    return [placed.get(place) or next(rest) for place in range(3)]


def _in_one_folder(images: list[Path]) -> list[list[Path]]:
    """Finds one triplet, several that share the folder (`cat_0`, `cat_1`, `cat_2`, `dog_0`), or a sequence."""
    if len(images) > 3:
        images = [path for path in images if not _words(path) & _PREDICTIONS] or images
    groups = defaultdict(list)
    for path in one_of_each(images):
        groups[re.sub(r"([-_. ][^-_. ]*|\d+)$", "", path.stem)].append(path)
    sequences = list(groups.values())
    if any(len(frames) < 3 for frames in sequences):
        sequences = [images]
    found = []
    for frames in sequences:
        if len(frames) == 3:
            found.append(_in_order(frames))
        else:
            found += [frames[first : first + 3] for first in range(0, len(frames) - 2, 2)]
    if images and not found:
        logger.warning("Left out %s, which has fewer than 3 frames", images[0].parent)
    return found


def _split_by_role(folders: list[Path]) -> list[list[Path]]:
    """Finds `frame0/`, `gt/` and `frame1/` with the same names inside; or `input/SCENE/` beside `gt/SCENE/`."""
    truths = [folder for folder in folders if _words(folder) & _ROLES[1]]
    if len(truths) != 1 or len(folders) > 3:
        return []
    inputs = [folder for folder in folders if folder not in truths]
    found = []
    for truth in sorted(filter(is_image, truths[0].rglob("*")), key=lambda path: (path.parent, natural_key(path))):
        inside = truth.relative_to(truths[0])
        if len(inputs) == 2:
            first, _, last = _in_order(folders)
            found.append([first / inside, truth, last / inside])
        elif inputs:
            pair = sorted(filter(is_image, (inputs[0] / inside.parent).glob("*")), key=natural_key)
            if len(pair) == 2:
                found.append([pair[0], truth, pair[1]])
    return [files for files in found if all(map(Path.is_file, files))]


class _Video:
    """Frames that are asked for nearly in order are decoded once."""

    def __init__(self, path: Path) -> None:
        self.path, self.position = path, -1
        self.kept: deque[np.ndarray] = deque(maxlen=7)  # From one neighbour to the other.
        self.frames: Iterator[np.ndarray] | None = None

    def triplet(self, first: int, is_final: bool) -> np.ndarray:
        frames = [self.frame(first + step) for step in range(3)]
        if is_final:  # A decoder holds many frames, and a benchmark may have many videos.
            self.frames = None
            self.kept.clear()
        if len({frame.shape for frame in frames}) > 1:
            raise InputError(f"{self.path} changes size near frame {first + 1}")
        return np.stack(frames)

    def frame(self, index: int) -> np.ndarray:
        if self.frames is None or index <= self.position - len(self.kept):
            self.frames, self.position = decode_rgb(self.path), -1
            self.kept.clear()
        while self.position < index:
            frame = next(self.frames, None)
            if frame is None:
                raise InputError(f"{self.path} is damaged: frame {index + 1} cannot be decoded")
            self.kept.append(frame)
            self.position += 1
        return self.kept[index - self.position - 1]


def video_samples(path: Path, name: str) -> list[Sample]:
    """Returns a sample for every second frame, between the frames on either side of it."""
    with open_video(path) as (container, stream):
        count = sum(bool(packet.size) and not packet.is_discard for packet in container.demux(stream))
    video, firsts = _Video(path), range(0, count - 2, 2)
    return [
        Sample(
            f"{name}/{n + 1:05}",
            [path],
            partial(video.triplet, n, n == firsts[-1]),
            before=partial(video.frame, n - 2) if n else None,
            after=partial(video.frame, n + 4) if n + 4 < count else None,
        )
        for n in firsts
    ]
