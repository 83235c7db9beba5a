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


def made_early(items: Iterable[T], count: int) -> Iterator[T]:
    waiting: deque[T] = deque()
    for item in items:
        waiting.append(item)
        if len(waiting) > count:
            yield waiting.popleft()
    yield from waiting


@contextlib.contextmanager
def torch_workers(count: int) -> Iterator[ThreadPoolExecutor]:
    """Workers that divide torch's threads between them."""
    threads = torch.get_num_threads()

    def take_a_share() -> None:
        torch.get_num_threads()  # A thread's first use of torch would undo the next line.
        torch.set_num_threads(threads // count)

    try:
        with _threads(count, take_a_share) as pool:
            yield pool
    finally:
        torch.set_num_threads(threads)  # The last count to be set is the one that new threads start with.


@contextlib.contextmanager
def parallel_map(jobs: Iterable[Callable[[], T]], workers: int) -> Iterator[Iterator[T]]:
    """The jobs' results in order."""
    if workers == 1:
        yield (job() for job in jobs)
        return
    with torch_workers(workers) as pool:
        # Twice as many, since every second job may only pass a source frame on.
        yield (each.result() for each in made_early(map(pool.submit, jobs), 2 * (workers + 1)))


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
