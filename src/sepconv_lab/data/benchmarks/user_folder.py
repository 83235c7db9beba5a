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
        samples += [sample for video in videos for sample in video_samples(video, video.relative_to(root).as_posix())]
        if split := _split_by_role([folder / each for each in subfolders]):
            subfolders.clear()
        # Images beside videos are their thumbnails, not frames.
        triplets = split or _in_one_folder([path for path in paths if is_image(path) and not videos])
        named = {each[1].relative_to(root).with_suffix("").as_posix(): each for each in triplets}
        samples += _chained(from_files(named))
    return samples


def _chained(samples: list[Sample]) -> list[Sample]:
    """Triplets that share an end are a sequence, and give each other their neighbours."""
    earlier, later = ({each.files[end]: each.files[2 - end] for each in samples} for end in (2, 0))
    return [each.between(earlier.get(each.files[0]), later.get(each.files[2])) for each in samples]


def _words(path: Path) -> set[str]:
    return set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", path.stem).lower()))


def _in_order(three: Sequence[Path]) -> list[Path]:
    """Those whose names say what they are take their places, and the rest follow their numbers."""
    shared = set.intersection(*map(_words, three))
    placed = {n: path for path in three for n, words in enumerate(_ROLES) if (_words(path) - shared) & words}
    rest = iter(path for path in three if path not in placed.values())
    return [placed.get(n) or next(rest) for n in range(3)] if len(set(placed.values())) == len(placed) else list(three)


def _in_one_folder(images: list[Path]) -> list[list[Path]]:
    """One triplet, several that share the folder (`cat_0`, `cat_1`, `cat_2`, `dog_0`), or a sequence."""
    if len(images) > 3:
        images = [path for path in images if not _words(path) & _PREDICTIONS] or images
    groups = defaultdict(list)
    for path in one_of_each(images):
        groups[re.sub(r"([-_. ][^-_. ]*|\d+)$", "", path.stem)].append(path)
    found = []
    for group in groups.values() if all(len(each) >= 3 for each in groups.values()) else [images]:
        every_second = [group[first : first + 3] for first in range(0, len(group) - 2, 2)]
        found += [_in_order(group)] if len(group) == 3 else every_second
    if images and not found:
        logger.warning("Left out %s, which has fewer than 3 frames", images[0].parent)
    return found


def _split_by_role(folders: list[Path]) -> list[list[Path]]:
    """`frame0/`, `gt/` and `frame1/` with the same names inside; or `input/SCENE/` beside `gt/SCENE/`."""
    truths = [folder for folder in folders if _words(folder) & _ROLES[1]]
    if len(truths) != 1 or len(folders) > 3:
        return []
    inputs, found = [folder for folder in folders if folder not in truths], []
    for truth in sorted(filter(is_image, truths[0].rglob("*")), key=lambda path: (path.parent, natural_key(path))):
        inside = truth.relative_to(truths[0])
        if len(inputs) == 2:
            first, _, last = _in_order(folders)
            found.append([first / inside, truth, last / inside])
        elif (
            inputs
            and len(pair := sorted(filter(is_image, (inputs[0] / inside.parent).glob("*")), key=natural_key)) == 2
        ):
            found.append([pair[0], truth, pair[1]])
    return [each for each in found if all(map(Path.is_file, each))]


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
            if (frame := next(self.frames, None)) is None:
                raise InputError(f"{self.path} is damaged: frame {index + 1} cannot be decoded")
            self.kept.append(frame)
            self.position += 1
        return self.kept[index - self.position - 1]


def video_samples(path: Path, name: str) -> list[Sample]:
    """Every second frame, from the others."""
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
