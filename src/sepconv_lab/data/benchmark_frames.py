"""Recognises a benchmark's frames in training data, by their content, so that they are left out of training.

A frame is taken for a sample's truth if it is much nearer to that than the sample's own inputs are. So a copy is found
though it is resized or compressed, and a black frame, a title card or a fixed camera's background is not.
"""

import contextlib
import filecmp
import functools
import io
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from sepconv_lab.data import signatures
from sepconv_lab.data.benchmarks.samples import Benchmark
from sepconv_lab.data.trained_on import TrainedOn
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.machine import own_cores
from sepconv_lab.utils.progress import progress

_FORMAT = 1
# Distances are root mean squares of signatures, in which a frame of full contrast has a deviation of nearly 1.
_SHARE_OF_MOTION = 0.7
_FARTHEST = 0.05
_LEAST_CONTRAST = 0.1
_FRAMES_AT_ONCE = 2048

logger = logging.getLogger(__name__)


class BenchmarkFrames:
    def __init__(self, benchmarks: Sequence[Benchmark] = ()) -> None:
        # Generated samples are drawn from textures that no training sees.
        self.benchmarks = [benchmark for benchmark in benchmarks if benchmark.samples[0].files]

    def __bool__(self) -> bool:
        return bool(self.benchmarks)

    @property
    def names(self) -> str:
        return " or ".join(benchmark.name for benchmark in self.benchmarks)

    @functools.cached_property
    def files_by_size(self) -> dict[int, set[Path]]:
        """The files that hold the truths: images, or whole videos."""
        files = defaultdict(set)
        for benchmark in self.benchmarks:
            for sample in benchmark.samples:
                path = sample.files[len(sample.files) // 2]
                files[path.stat().st_size].add(path)
        return dict(files)

    def has_file(self, path: Path) -> bool:
        """Whether it is one of those, byte for byte. That holds however little moves in it."""
        return any(filecmp.cmp(path, own, shallow=False) for own in self.files_by_size.get(path.stat().st_size, ()))

    def overlap(self, trained_on: TrainedOn) -> bool:
        """Whether a run has been trained on any of the truths."""
        if not self or not len(trained_on.signatures):
            return False
        samples = [sample for benchmark in self.benchmarks for sample in benchmark.samples]
        videos = {sample.files[0] for sample in samples if len(sample.files) == 1}
        has_video = any(storage.file_digest(video) in trained_on.videos for video in videos)
        return has_video or bool(self.among(trained_on.signatures).any())

    @functools.cached_property
    def _truths(self) -> tuple[np.ndarray, np.ndarray]:
        """Their signatures b, and for each the bound on |a|^2 - 2 a.b under which a is a copy."""
        first, truth, last = (
            np.concatenate(list(map(_signatures_of, self.benchmarks))).astype(np.float64).swapaxes(0, 1)
        )
        motion = np.minimum(_root_mean_square(first - truth), _root_mean_square(last - truth))
        reach = np.minimum(_SHARE_OF_MOTION * motion, _FARTHEST)
        is_telling = (reach > 0) & (truth.std(1) > _LEAST_CONTRAST)
        bound = signatures.LENGTH * reach**2 - np.square(truth).sum(1)
        return truth[is_telling], bound[is_telling]

    def among(self, found: np.ndarray) -> np.ndarray:
        """For each of these signatures, whether it is a truth's."""
        is_copy = np.zeros(len(found), bool)
        if not self:
            return is_copy
        truths, bound = self._truths
        for first in range(0, len(found), _FRAMES_AT_ONCE):
            some = found[first : first + _FRAMES_AT_ONCE].astype(np.float64)
            # |a - b|^2 = |a|^2 - 2 a.b + |b|^2, which makes all pairs one matrix product.
            is_near = np.square(some).sum(1)[:, None] - 2 * some @ truths.T < bound
            is_copy[first : first + len(some)] = is_near.any(1)
        return is_copy

    def items_among(
        self, read: Callable[[int], np.ndarray], count: int, content: str, sampled: int, suspects: Iterable[int] = ()
    ) -> set[int]:
        """Of a set whose items are slow to read: its suspects and so many others, and all if one of those others is.

        `content` is the set's fingerprint, under which the answer is kept.
        """
        if not self:
            return set()
        name = storage.digest([content, [benchmark.fingerprint for benchmark in self.benchmarks]])[:32]
        path = storage.cache_root() / f"benchmark-frames-{_FORMAT}" / f"{name}.json"
        with contextlib.suppress(OSError, InputError, KeyError):
            return set(storage.read_json(path, _FORMAT)["items"])

        suspected = set(suspects)
        examined = suspected | set(np.linspace(0, count - 1, min(sampled, count)).astype(int).tolist())
        found = self._examine(read, examined)
        if found - suspected:
            found |= self._examine(read, set(range(count)) - examined)
        with contextlib.suppress(OSError):  # A read-only cache only costs time.
            storage.write_json(path, {"format": _FORMAT, "items": sorted(found)})
        return found

    def _examine(self, read: Callable[[int], np.ndarray], items: set[int]) -> set[int]:
        found = set()
        for item in progress(sorted(items), desc="Looking for the benchmarks' frames", unit="item"):
            try:
                frames = read(item)
            except Exception:  # Training names it, and replaces it.
                continue
            if self.among(signatures.of_frames(frames)).any():
                found.add(item)
        return found

    def announce(self, count: int, what: str) -> None:
        if count:
            logger.warning(
                "%s %s left out of training: they hold frames of the benchmark %s", f"{count:,}", what, self.names
            )


def _root_mean_square(differences: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(differences).mean(1))


def _signatures_of(benchmark: Benchmark) -> np.ndarray:
    """[sample, 3 frames, LENGTH]. Each benchmark is decoded for them once."""
    path = storage.cache_root() / f"benchmark-frames-{_FORMAT}" / f"{benchmark.fingerprint}.npy"
    with contextlib.suppress(OSError, ValueError, EOFError):
        return np.load(path)
    samples = benchmark.samples
    has_videos = any(len(sample.files) == 1 for sample in samples)  # Those must be read in order.
    pool = ThreadPoolExecutor(1 if has_videos else min(own_cores(), 8))
    try:
        read = pool.map(lambda sample: signatures.of_frames(sample.load()), samples)
        found = np.stack(list(progress(read, total=len(samples), desc=f"Reading {benchmark.name}", unit="sample")))
    finally:
        pool.shutdown(cancel_futures=True)
    content = io.BytesIO()
    np.save(content, found)
    with contextlib.suppress(OSError):
        storage.write_bytes(path, content.getvalue())
    return found
