"""Makes batches, in this process or in workers."""

import contextlib
import functools
import math
import multiprocessing
import os
import signal
import sys
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain, islice, tee
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import torch
from torch.utils.data import DataLoader

from sepconv_lab.data.synthetic.opencv import end_opencv_threads
from sepconv_lab.nn.batch import Batch
from sepconv_lab.training.stream import TrainingStream
from sepconv_lab.utils.errors import DataError, InputError, describe
from sepconv_lab.utils.signals import STOP_SIGNALS

START_METHOD = "fork" if sys.platform == "linux" else "spawn"
CPU_QUOTA_FILE = Path("/sys/fs/cgroup/cpu.max")


@runtime_checkable
class Sharded(Protocol):
    """Crops that reuse work for later ones. They say which worker gets each, and join the workers' parts again."""

    def shard_of(self, position: int) -> int: ...

    def rejoin(self, parts: Sequence[Batch], order: torch.Tensor) -> Batch: ...


def own_cores(world_size: int = 1, on_this_node: int = 1) -> int:
    """This process's share of the cores. Slurm gives each task its own, where other launchers' processes share."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    from_slurm = os.environ.get("SLURM_CPUS_PER_TASK")
    if from_slurm and os.environ.get("SLURM_NTASKS") == str(world_size):
        return min(cores, int(from_slurm))
    with contextlib.suppress(OSError, ValueError):  # A container's quota, unless it is "max".
        quota, period = map(int, CPU_QUOTA_FILE.read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return max(1, cores // on_this_node)


def load(stream: TrainingStream, batches: Iterator[range], workers: int, device: torch.device) -> Iterator[Batch]:
    """Each range of positions as a batch."""
    if not workers:
        return (stream[positions] for positions in batches)
    stream[range(1)]  # Whatever the data builds on first use is then built once, before the fork.
    crops = stream.stages[-1].crops
    if not isinstance(crops, Sharded):
        return _in_workers(stream, batches, workers, pin_memory=device.type == "cuda")
    shards, shards_again = tee(_shards(crops, batches, workers))
    parts = _in_workers(stream, shards, workers, prefetch_factor=16)
    return _rejoined(crops, shards_again, parts, workers)


def _shards(crops: Sharded, batches: Iterator[range], workers: int) -> Iterator[list[int]]:
    """Each batch in one part for each worker, which a loader hands out in turn."""
    for positions in batches:
        for worker in range(workers):
            yield [position for position in positions if crops.shard_of(position) % workers == worker]


@dataclass(frozen=True)
class _Failure:
    error: Exception


class _ForWorkers(torch.utils.data.Dataset[Any]):
    """Bad input comes back as a value, since a loader would bury its message in a traceback."""

    def __init__(self, stream: TrainingStream) -> None:
        self.stream = stream

    @functools.cached_property
    def _new_thread(self) -> ThreadPoolExecutor:
        """A fork keeps what a library stored for its thread, but no thread pool in it: PyAV's scaler would hang."""
        return ThreadPoolExecutor(1, initializer=torch.get_num_threads)  # Asking applies the worker's limit to it.

    def __getitem__(self, positions: Sequence[int]) -> Any:
        """The batch's fields, since a loader pins the tensors of a dictionary, and not those of a dataclass."""
        if not positions:
            return None
        try:
            return vars(self._new_thread.submit(self.stream.__getitem__, positions).result())
        except (InputError, OSError) as error:
            return _Failure(DataError(describe(error)))


def _in_workers(
    stream: TrainingStream, sampler: Iterable[Sequence[int]], workers: int, **options: Any
) -> Iterator[Any]:
    end_opencv_threads()
    loader = DataLoader(
        _ForWorkers(stream),
        batch_size=None,
        sampler=sampler,
        num_workers=workers,
        worker_init_fn=_ignore_stop_signals,
        # Named, because a launcher's own default (joblib's loky) cannot start a loader's workers.
        multiprocessing_context=multiprocessing.get_context(START_METHOD),
        **options,
    )
    return map(_as_batch, loader)


def _as_batch(sent: Any) -> Batch | None:
    if isinstance(sent, _Failure):
        raise sent.error
    return None if sent is None else Batch(**sent)


def _rejoined(crops: Sharded, shards: Iterator[list[int]], parts: Iterator[Any], workers: int) -> Iterator[Batch]:
    while True:
        positions = list(chain.from_iterable(islice(shards, workers)))
        if not positions:
            return
        made = [part for part in islice(parts, workers) if part is not None]
        yield crops.rejoin(made, torch.tensor(positions).argsort())


def _ignore_stop_signals(_worker: int) -> None:
    """Ctrl-C and Slurm signal every process, and the step under way still needs its data to finish and be saved."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
