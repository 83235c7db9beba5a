"""Makes batches, in this process or in workers."""

import functools
import multiprocessing
import pickle
import signal
import sys
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, is_dataclass
from itertools import chain, islice, tee
from multiprocessing.process import BaseProcess
from typing import Any, Protocol, runtime_checkable

import torch
from torch.utils.data import DataLoader
from torch.utils.data._utils import signal_handling

from sepconv_lab.data.pending import Pending, make
from sepconv_lab.data.synthetic.opencv import end_opencv_threads
from sepconv_lab.nn.batch import Batch
from sepconv_lab.training.stream import TrainingStream
from sepconv_lab.utils.errors import DataError, InputError, describe
from sepconv_lab.utils.machine import free_shared_memory, own_cores
from sepconv_lab.utils.signals import STOP_SIGNALS

START_METHOD = "fork" if sys.platform == "linux" else "spawn"
_PREFETCHED_PARTS = 16  # Of batches, for each worker, where crops are sharded.


@runtime_checkable
class Sharded(Protocol):
    """Crops that reuse work for later ones. They say which worker gets each, and join the workers' parts again."""

    def shard_of(self, position: int) -> int: ...

    def rejoin(self, parts: Sequence[Batch], order: torch.Tensor) -> Batch: ...


def load(stream: TrainingStream, batches: Iterator[range], workers: int, device: torch.device) -> Iterator[Batch]:
    """Each range of positions as a batch."""
    if not workers:
        return (make(stream.pending(positions), device) for positions in batches)
    stream[range(1)]  # Whatever the data builds on first use is then built once, before the fork.
    crops = stream.stages[-1].crops
    if not isinstance(crops, Sharded):
        sent = _in_workers(stream, batches, workers, pin_memory=device.type == "cuda")
        return (make(batch, device) for batch in sent)
    shards, shards_again = tee(_shards(crops, batches, workers))
    parts = _in_workers(stream, shards, workers, prefetch_factor=_PREFETCHED_PARTS)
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

    def __init__(self, stream: TrainingStream, workers: int) -> None:
        self.stream = stream
        self.workers = workers

    @functools.cached_property
    def _new_thread(self) -> ThreadPoolExecutor:
        """A fork keeps what a library stored for its thread, but no thread pool in it: PyAV's scaler would hang."""
        return ThreadPoolExecutor(1, initializer=torch.get_num_threads)  # Asking applies the worker's limit to it.

    def __getitem__(self, positions: Sequence[int]) -> Any:
        if not positions:
            return None
        try:
            batch = self._new_thread.submit(self.stream.pending, positions).result()
        except (InputError, OSError) as error:
            return _Failure(DataError(describe(error)))
        # A loader pins the tensors of a dictionary, and not those of a dataclass.
        fields = vars(batch) if isinstance(batch, Batch) else batch
        if self._fits_shared_memory(fields):
            return fields
        return pickle.dumps(fields)  # Through the loader's pipe, which costs a copy.

    def _fits_shared_memory(self, fields: Any) -> bool:
        """With room for all workers of all this node's processes to send one at this moment. A worker that finds
        none left dies, or loses its batch, for which the loader then waits for ever."""
        size = _bytes_in(fields)
        return size * max(self.workers, own_cores()) * 2 < free_shared_memory()


def _bytes_in(value: Any) -> int:
    if isinstance(value, torch.Tensor):
        return value.nbytes
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        value = list(value.values())
    return sum(map(_bytes_in, value)) if isinstance(value, list | tuple) else 0


def _in_workers(
    stream: TrainingStream, sampler: Iterable[Sequence[int]], workers: int, **options: Any
) -> Iterator[Any]:
    end_opencv_threads()
    loader = DataLoader(
        _ForWorkers(stream, workers),
        batch_size=None,
        collate_fn=_unchanged,
        sampler=sampler,
        num_workers=workers,
        worker_init_fn=_ignore_stop_signals,
        # Named, because a launcher's own default (joblib's loky) cannot start a loader's workers.
        multiprocessing_context=multiprocessing.get_context(START_METHOD),
        **options,
    )
    batches, started = _start(loader)
    try:
        for sent in batches:
            yield _as_batch(sent)
    except (RuntimeError, OSError, EOFError) as error:
        status = next(filter(None, map(_exit_status, started)), None)
        if status is None:
            raise
        raise DataError(
            f"a data-loading worker ended with status {status}, most often for lack of memory: "
            f"lower workers=, which is now {workers}"
        ) from error
    finally:
        for worker in started:  # They ignore the signal with which the loader would end one that hangs.
            worker.kill()


def _unchanged(sent: Any) -> Any:
    return sent


def _start(loader: DataLoader[Any]) -> tuple[Iterator[Any], set[BaseProcess]]:
    """Returns its iterator and its workers.

    torch would raise an error wherever the main thread is when one ends, even in a save. It is told to forget them, and
    the loader then notices when it next waits.
    """
    others = set(multiprocessing.active_children())
    batches: Any = iter(loader)
    signal_handling._remove_worker_pids(id(batches))
    batches._worker_pids_set = False
    return batches, set(multiprocessing.active_children()) - others


def _exit_status(worker: BaseProcess) -> int | None:
    worker.join(0.1)  # Its pipe closes a moment before it has ended.
    return worker.exitcode


def _as_batch(sent: Any) -> Batch | Pending | None:
    if isinstance(sent, _Failure):
        raise sent.error
    if isinstance(sent, bytes):
        sent = pickle.loads(sent)
    return Batch(**sent) if isinstance(sent, dict) else sent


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
