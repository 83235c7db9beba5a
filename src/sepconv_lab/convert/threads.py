"""Lets reading, the model and writing overlap, with only a few frames alive at a time."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

T = TypeVar("T")

_DEPTH = 2


@contextlib.contextmanager
def _threads(count: int = 1, initializer: Callable[[], None] | None = None) -> Iterator[ThreadPoolExecutor]:
    pool = ThreadPoolExecutor(count, initializer=initializer)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def read_ahead(items: Iterator[T]) -> Iterator[Iterator[T]]:
    def results(pool: ThreadPoolExecutor) -> Iterator[T]:
        pending = deque(pool.submit(next, items, None) for _ in range(_DEPTH))
        while (item := pending.popleft().result()) is not None:
            pending.append(pool.submit(next, items, None))
            yield item

    with _threads() as pool:
        yield results(pool)


@contextlib.contextmanager
def parallel_map(jobs: Iterable[Callable[[], T]], workers: int) -> Iterator[Iterator[T]]:
    """The jobs' results in order, from workers that divide torch's threads between them."""
    if workers == 1:
        yield (job() for job in jobs)
        return
    threads = torch.get_num_threads()

    def take_a_share() -> None:
        torch.get_num_threads()  # A thread's first use of torch would undo the next line.
        torch.set_num_threads(threads // workers)

    def results(pool: ThreadPoolExecutor) -> Iterator[T]:
        pending: deque[Future[T]] = deque()
        for job in jobs:
            pending.append(pool.submit(job))
            if len(pending) > 2 * (workers + 1):  # Every second job may only pass a source frame on.
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    try:
        with _threads(workers, take_a_share) as pool:
            yield results(pool)
    finally:
        torch.set_num_threads(threads)  # The last count to be set is the one that new threads start with.


@contextlib.contextmanager
def write_behind(write: Callable[[T], None]) -> Iterator[Callable[[T], None]]:
    pending: deque[Future[None]] = deque()

    with _threads() as pool:

        def submit(item: T) -> None:
            pending.append(pool.submit(write, item))
            if len(pending) > _DEPTH:
                pending.popleft().result()

        yield submit
        for future in pending:
            future.result()
