"""What training and validation are fed, and the processes that make it."""

import functools
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from torch.utils.data import DataLoader

from sepconv_lab.data.opencv import end_opencv_threads
from sepconv_lab.data.selection import Hardest, Mixed, Turned
from sepconv_lab.data.synthetic import synthetic_data
from sepconv_lab.data.triplets import CropStream, Positions, TimedCropStream, TrainingData, Triplets
from sepconv_lab.errors import InputError, describe
from sepconv_lab.models.architecture import Architecture
from sepconv_lab.signals import STOP_SIGNALS
from sepconv_lab.training.warm_up import WarmUp

START_METHOD = "fork" if sys.platform == "linux" else "spawn"


@dataclass(frozen=True)
class Sampling:
    quarter_turns: bool = False
    hardest_of: int = 1
    generated_share: float = 0.0
    generated_motion: float = 12.0

    def apply(self, triplets: Triplets) -> Triplets:
        if self.hardest_of > 1:
            triplets = Hardest(triplets, self.hardest_of)
        if self.generated_share:
            triplets = Mixed(triplets, synthetic_data(self.generated_motion).train, self.generated_share)
        return Turned(triplets) if self.quarter_turns else triplets


@dataclass(frozen=True)
class Loading:
    crop: int
    batch_size: int  # Over all processes and accumulated micro-batches.
    seed: int
    validation_crops: int
    workers: int | None = None
    sampling: Sampling = Sampling()
    overfit_batches: int = 0  # Train, and validate, on the first so many alone.


class Curriculum(torch.utils.data.Dataset[Any]):
    """The warm-up's stream and then the data's. No batch spans both."""

    def __init__(self, model: Architecture, data: TrainingData, loading: Loading, warm_up: WarmUp) -> None:
        self.switch = warm_up.steps * loading.batch_size
        self.period = loading.overfit_batches * loading.batch_size
        self.first, self.then = (
            _stream(model, triplets, loading.crop, loading.seed)
            for triplets in (warm_up.triplets(), loading.sampling.apply(data.train))
        )

    def __getitem__(self, positions: Sequence[int]) -> Any:
        positions = [each % self.period for each in positions] if self.period else positions
        return (self.first if positions[0] < self.switch else self.then)[positions]


def _stream(model: Architecture, triplets: Triplets, crop: int, seed: int) -> Any:
    usual = TimedCropStream if model.takes_time else CropStream
    return own if (own := model.training_crops(triplets, crop, seed)) is not None else usual(triplets, crop, seed)


@dataclass(frozen=True)
class _Failure:
    error: Exception


class _ForWorkers(torch.utils.data.Dataset[Any]):
    """Bad input comes back as a value, since a loader would bury its message in a traceback."""

    def __init__(self, stream: Curriculum) -> None:
        self.stream = stream

    @functools.cached_property
    def _new_thread(self) -> ThreadPoolExecutor:
        """A fork keeps what a library stored for its thread, but no thread pool in it: PyAV's scaler would hang."""
        return ThreadPoolExecutor(1, initializer=torch.get_num_threads)  # Asking applies the worker's limit to it.

    def __getitem__(self, positions: Sequence[int]) -> Any:
        try:
            return self._new_thread.submit(self.stream.__getitem__, positions).result() if positions else None
        except (InputError, OSError) as error:
            return _Failure(InputError(describe(error)))


@dataclass(frozen=True)
class _Shares:
    """Each batch in one part for each worker, which a loader hands out in turn."""

    positions: Positions
    workers: int
    share_of: Callable[[int], int]

    def __iter__(self) -> Iterator[list[int]]:
        for batch in self.positions:
            yield from (
                [n for n in batch if self.share_of(n) % self.workers == worker] for worker in range(self.workers)
            )


@dataclass(frozen=True)
class TrainingBatches:
    stream: Curriculum
    positions: Positions
    workers: int | None
    device: torch.device

    def __iter__(self) -> Iterator[Any]:
        workers = self.workers
        if workers is None:  # On a CPU, workers would only take cores from the network.
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
            workers = 0 if self.device.type == "cpu" else min(8, max(1, cores // self.positions.processes - 1))
        if not workers:
            return (self.stream[batch] for batch in self.positions)
        self.stream[range(1)]  # Whatever the data builds on first use is then built once, before the fork.
        if not hasattr(stream := self.stream.then, "share_of"):
            return self._load(self.positions, workers, pin_memory=self.device.type == "cuda")
        # A stream that keeps work for later crops says which worker gets each, and joins their parts again.
        shares = _Shares(self.positions, workers, stream.share_of)
        return _rejoined(stream, iter(shares), self._load(shares, workers, prefetch_factor=16), workers)

    def _load(self, sampler: Iterable[Sequence[int]], workers: int, **options: Any) -> Iterator[Any]:
        end_opencv_threads()
        loader = DataLoader(
            _ForWorkers(self.stream),
            batch_size=None,
            sampler=sampler,
            num_workers=workers,
            worker_init_fn=_ignore_stop_signals,
            # Named, because a launcher's own default (joblib's loky) cannot start a loader's workers.
            multiprocessing_context=multiprocessing.get_context(START_METHOD),
            **options,
        )
        return map(_unless_failed, loader)


def _unless_failed(batch: Any) -> Any:
    if isinstance(batch, _Failure):
        raise batch.error
    return batch


def _rejoined(stream: Any, shares: Iterator[list[int]], parts: Iterator[Any], workers: int) -> Iterator[Any]:
    while True:
        order = torch.tensor([position for share in islice(shares, workers) for position in share]).argsort()
        yield stream.rejoin([part for part in islice(parts, workers) if part], order)


def _ignore_stop_signals(_worker: int) -> None:
    """Ctrl-C and Slurm signal every process, and the step under way still needs its data to finish and be saved."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def validation_batches(model: Architecture, data: TrainingData, loading: Loading) -> DataLoader[Any] | None:
    """The same crops for every seed."""
    if not loading.validation_crops or (data.validation is None and not loading.overfit_batches):
        return None
    if loading.overfit_batches or data.validation is None:
        stream = Curriculum(model, data, loading, WarmUp()).then
        positions = range(min(loading.overfit_batches * loading.batch_size, loading.validation_crops))
    else:  # At the midpoint, like those of every other model.
        own = model.training_crops(data.validation, loading.crop, 0)
        stream = CropStream(data.validation, loading.crop, 0) if own is None else own
        positions = range(loading.validation_crops)
    batches = [stream[positions[first : first + 16]] for first in positions[::16]]
    return DataLoader(batches, batch_size=None)  # type: ignore[arg-type]
