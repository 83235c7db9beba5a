"""Run folders, finished or not, as the report sees them."""

import functools
import logging
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sepconv_lab import runs, storage
from sepconv_lab.errors import InputError
from sepconv_lab.evaluation.plateau import LEAST_MOTION_GAIN

logger = logging.getLogger(__name__)

EnsembleKey = tuple[int, str]
PLAIN: EnsembleKey = (1, "mean")
OF_EIGHT: EnsembleKey = (8, "mean")

_BLURRED_BLEND_GAIN = 1.5  # In dB on Middlebury, a little more than blurring alone gains.


@dataclass(frozen=True)
class Column:
    """One benchmark, on one exact set of samples."""

    name: str
    fingerprint: str
    count: int | None
    published_count: int
    folder: str | None = None  # Of the user's own.

    @property
    def complete(self) -> bool:
        return self.count == self.published_count

    @property
    def label(self) -> str:
        return (
            self.name
            if self.count in (None, self.published_count)
            else f"{self.name} ({self.count} of {self.published_count})"
        )


@dataclass(frozen=True)
class Run:
    folder: runs.RunFolder
    record: dict[str, Any]
    results: dict[EnsembleKey, dict[str, Any]]
    curves: dict[str, Any]

    @property
    def identity(self) -> dict[str, Any]:
        return self.record["identity"]

    @property
    def trained(self) -> bool:
        return self.identity["task"] == "train"

    @property
    def seed(self) -> int:
        return self.identity.get("seed", 0)

    @property
    def techniques(self) -> frozenset[str]:
        return frozenset(self.identity.get("techniques", ()))

    @functools.cached_property
    def is_stuck(self) -> bool:
        """Whether it was trained and still blends. A record with no probe of its own is judged on Middlebury."""
        if "motion_gain" in self.curves:
            return self.curves["motion_gain"] < LEAST_MOTION_GAIN
        scores = self.results.get(PLAIN, {}).get("benchmarks", {}).get("middlebury", {})
        if not (self.trained and scores.get("complete") and "psnr" in scores.get("blend", {})):
            return False
        return scores["psnr"] - scores["blend"]["psnr"] < _BLURRED_BLEND_GAIN

    def steps_to_reach(self, psnr: float) -> int | None:
        """On the validation crops."""
        return next((step for step, score in self.validation if score >= psnr), None)

    @property
    def validation(self) -> list[tuple[int, float]]:
        points = self.curves.get("points", [])
        return [(point["step"], point["validation/psnr"]) for point in points if "validation/psnr" in point]

    def entries(self, ensemble: EnsembleKey) -> Iterator[tuple[str, dict[str, Any]]]:
        results = self.results.get(ensemble, {})
        yield from results.get("benchmarks", {}).items()
        yield from ((name, entry) for name, entries in results.get("superseded", {}).items() for entry in entries)

    def scores(self, ensemble: EnsembleKey, column: Column) -> dict[str, Any]:
        matching = (entry for _, entry in self.entries(ensemble) if entry["fingerprint"] == column.fingerprint)
        return next(matching, {})


def read_run(path: Path) -> Run:
    folder = runs.RunFolder(path)
    record, results = runs.read(folder.record), list(map(runs.read, folder.all_results()))
    try:
        record["identity"]["task"], record["id"]
        by_ensemble = {(each["ensemble"]["size"], each["ensemble"]["reduction"]): each for each in results}
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is not a whole run folder: it lacks {error}") from error
    return Run(folder, record, by_ensemble, runs.read(folder.curves))


def find_runs(roots: Iterable[Path]) -> list[Run]:
    """Every run under the roots, each once. Hidden folders, where replaced runs go, are passed over."""
    found: dict[str, Run] = {}
    for root in roots:
        if not root.is_dir():
            raise InputError(f"no such folder: {root}")
        for name, subfolders, files in os.walk(root):
            subfolders[:] = (
                [] if "run.json" in files else sorted(each for each in subfolders if not each.startswith("."))
            )
            try:
                if "run.json" in files:
                    run = read_run(Path(name))
                    if run.record["id"] not in found or len(run.results) > len(found[run.record["id"]].results):
                        found[run.record["id"]] = run
            except InputError as error:
                logger.warning("Left out: %s", error)
    return list(found.values())


def grouped(runs: Iterable[Run], varying: Iterable[str]) -> list[list[Run]]:
    """Those that differ in nothing but the seed and these keys of their identity."""
    groups, ignored = defaultdict(list), {"seed", *varying}
    for run in runs:
        groups[storage.digest({key: value for key, value in run.identity.items() if key not in ignored})].append(run)
    return list(groups.values())
