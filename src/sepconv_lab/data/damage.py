"""Training data may be imperfect: a sample that cannot be read is replaced by another, in a repeatable way."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from sepconv_lab.data.pending import make
from sepconv_lab.data.triplets import StoredTriplets, Window
from sepconv_lab.utils.errors import DataError, describe, is_out_of_memory
from sepconv_lab.utils.limits import DAMAGED_SAMPLES_ALWAYS_ALLOWED, MAX_DAMAGED_SHARE

T = TypeVar("T")

logger = logging.getLogger(__name__)


@dataclass
class DamageLog:
    """With a folder, each sample is a file there, so that all workers and processes share one count."""

    folder: Path | None = None
    causes: dict[str, str] = field(default_factory=dict)
    warns: bool = True

    def note(self, sample: str, cause: str) -> None:
        if sample in self.causes:
            return
        self.causes[sample] = cause
        with contextlib.suppress(FileExistsError):
            if self.folder:
                self.folder.mkdir(exist_ok=True)
                with (self.folder / sample).open("x", encoding="utf-8", errors="replace") as file:
                    file.write(cause)
            if self.warns:
                logger.warning("A damaged sample is replaced by another: %s", cause)

    def samples(self) -> dict[str, str]:
        files = self.folder.glob("*") if self.folder else ()
        return {path.name: path.read_text(encoding="utf-8") for path in files} | self.causes


@dataclass(frozen=True)
class Tolerant(StoredTriplets):
    inner: Any
    name: str
    log: DamageLog

    @property
    def count(self) -> int:
        return self.inner.count

    def crops(self, items: Sequence[int], generators: Sequence[np.random.Generator], size: int) -> Tensor:
        crops = []
        for item, generator in zip(items, generators, strict=True):
            crops.append(self._read(lambda n, *rest: self.inner.crops([n], *rest), item, [generator], size))
        if all(crop.dtype == torch.uint8 for crop in crops):
            return torch.cat([crop.movedim(2, -1) for crop in crops]).movedim(-1, 2)  # In their order in memory.
        return torch.cat(list(map(make, crops)))

    def window(self, item: int, generator: np.random.Generator, size: int) -> Window:
        return self._read(self.inner.window, item, generator, size)

    def whole(self, item: int) -> Tensor:
        return self._read(self.inner.whole, item)

    def _read(self, read: Callable[..., T], item: int, *arguments: Any) -> T:
        limit = max(int(MAX_DAMAGED_SHARE * self.count), DAMAGED_SAMPLES_ALWAYS_ALLOWED)
        for candidate in self._candidates(item):
            try:
                return read(candidate, *arguments)
            except Exception as error:  # A user's data set may raise anything.
                if is_out_of_memory(error):
                    raise
                cause, is_new = describe(error), f"{self.name}-{candidate}" not in self.log.causes
            self.log.note(f"{self.name}-{candidate}", cause)
            if is_new and sum(each.startswith(self.name) for each in self.log.samples()) > limit:
                break
        raise DataError(
            f"more than {min(limit, self.count - 1):,} of the {self.count:,} {self.name} samples are damaged. "
            f"Repair them, and continue the run with from_run=. The last was: {cause}"
        )

    def _candidates(self, item: int) -> Iterator[int]:
        """The item, and then all others in an order that depends on it alone."""
        yield item
        yield from np.random.default_rng([8, item]).permutation(self.count).tolist()
