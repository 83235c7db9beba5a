"""Run folders and archives of records, as the report sees them."""

import contextlib
import functools
import json
import lzma
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sepconv_lab import runs
from sepconv_lab.runs import migrations
from sepconv_lab.runs.folder import came_apart, final_validation, is_plateaued, validation_psnr
from sepconv_lab.runs.labels import row_label
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.limits import MAX_RECORDS_BYTES
from sepconv_lab.utils.tensor_files import read_tensors

EnsembleKey = tuple[int, str]
PLAIN: EnsembleKey = (1, "mean")
OF_EIGHT: EnsembleKey = (8, "mean")

ARCHIVE_SUFFIX = ".jsonl.xz"


@dataclass(frozen=True)
class Column:
    """One benchmark, on one exact set of samples."""

    name: str
    fingerprint: str
    count: int | None
    published_count: int
    folder: str | None = None  # Of the user's own.
    which: str = ""  # Tells it from another column of the same name.

    @property
    def complete(self) -> bool:
        return self.count == self.published_count

    @property
    def label(self) -> str:
        label = self.name
        if self.which:
            label += f" [{self.which}]"
        if self.count not in (None, self.published_count):
            label += f" ({self.count} of {self.published_count})"
        return label


@dataclass(frozen=True)
class Run:
    folder: runs.RunFolder
    record: dict[str, Any]
    results: dict[EnsembleKey, dict[str, Any]]
    curves: dict[str, Any]
    marks: dict[str, int] = field(default_factory=dict)  # What else tells it from other runs. See `pooling`.

    @functools.cached_property
    def identity(self) -> dict[str, Any]:
        """A stored revision counts within one seed and folder, so it says nothing beside other runs."""
        stored = {key: value for key, value in self.record["identity"].items() if key != "revision"}
        return stored | self.marks

    @property
    def key(self) -> str:
        """Short, and its own within a report."""
        return " ".join([self.record["id"][:6], *(f"{name} {number}" for name, number in self.marks.items())])

    @property
    def started(self) -> str:
        return min((attempt.get("started", "") for attempt in self.record.get("attempts", ())), default="")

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
    def is_plateaued(self) -> bool:
        """Whether training left it at the average of the frames."""
        if "motion_gain" in self.curves:
            return is_plateaued(self.curves)
        return self.trained and migrations.is_plateaued(self.results.get(PLAIN, {}))

    @functools.cached_property
    def came_apart(self) -> bool:
        return came_apart(self.curves)

    @functools.cached_property
    def unfinished_points(self) -> list[dict[str, float]]:
        """Its curves as far as its newest checkpoint. They are drawn, and never ranked."""
        if self.curves:
            return []
        for path in sorted(self.folder.checkpoints.glob("step-*.ckpt"), reverse=True):
            with contextlib.suppress(InputError, OSError, KeyError):  # Its job may be replacing it.
                return read_tensors(path)["callbacks"]["Curves"]["points"]
        return []

    @property
    def name(self) -> str:
        """The part of its folder's name that the seeds of one setting share."""
        if not self.trained:
            return self.record["label"]
        return self.record["label"].removesuffix(f"-seed{self.seed}")

    @property
    def row_label(self) -> str:
        return row_label(self.record)

    @property
    def title(self) -> str:
        """Its row, with the data and the sizes of a training."""
        row, _, sizes = self.name.partition("-")
        if not self.trained or "only_" not in row:  # Any other is as short already.
            return self.name
        return f"{self.row_label} ({sizes})"

    @property
    def architecture(self) -> str:
        return self.identity.get("architecture", {}).get("name", "sepconv")

    @property
    def points(self) -> list[dict[str, float]]:
        return self.curves.get("points", [])

    def steps_to_reach(self, psnr: float) -> int | None:
        return next((step for step, score in self.validation if score >= psnr), None)

    @property
    def validation_key(self) -> str:
        """The score of whole frames where there is one, and otherwise that of crops."""
        has_frames = any("validation/frame_psnr" in point for point in self.points)
        return "validation/frame_psnr" if has_frames else "validation/psnr"

    @functools.cached_property
    def validation(self) -> list[tuple[int, float]]:
        key = self.validation_key
        return [(int(point["step"]), point[key]) for point in self.points if key in point]

    @property
    def validation_set(self) -> dict[str, Any]:
        """What decides its validation samples."""
        return final_validation(self.curves).get("set") or migrations.validation_set(self.identity)

    def entries(self, ensemble: EnsembleKey) -> Iterator[tuple[str, dict[str, Any]]]:
        results = self.results.get(ensemble, {})
        yield from results.get("benchmarks", {}).items()
        for name, entries in results.get("superseded", {}).items():
            for entry in entries:
                yield name, entry

    @property
    def score_count(self) -> int:
        return sum(1 for ensemble in self.results for _ in self.entries(ensemble))

    def scores(self, ensemble: EnsembleKey, column: Column) -> dict[str, Any]:
        for _, entry in self.entries(ensemble):
            if entry["fingerprint"] == column.fingerprint:
                return entry
        return {}


def _run(path: Path, record: dict[str, Any], results: list[dict[str, Any]], curves: dict[str, Any]) -> Run:
    try:
        record["identity"]["task"], record["id"]
        by_ensemble = {}
        for stored in results:
            by_ensemble[stored["ensemble"]["size"], stored["ensemble"]["reduction"]] = stored
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is not a whole run: it lacks {error}") from error
    return Run(runs.RunFolder(path), record, by_ensemble, curves)


def read_run(path: Path) -> Run:
    folder = runs.RunFolder(path)
    return _run(path, runs.read(folder.record), list(map(runs.read, folder.all_results())), runs.read(folder.curves))


def read_archive(path: Path) -> list[Run]:
    """Reads the records of a study, which has no weights: one compressed line of JSON for each run."""
    try:
        with lzma.open(path) as file:
            content = file.read(MAX_RECORDS_BYTES + 1)
        if len(content) > MAX_RECORDS_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of {MAX_RECORDS_BYTES >> 20} MiB")
        found = []
        for line in map(json.loads, content.splitlines()):
            storage.check_depth(path, line)
            storage.check_format(path, line["format"], runs.FORMAT)
            found.append(_run(path / line["name"], line["run"], line["results"], line["curves"]))
        return found
    except (lzma.LZMAError, EOFError, json.JSONDecodeError, UnicodeError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is not an archive of run records, or is damaged") from error


def score_rows(found: Iterable[Run]) -> Iterator[dict[str, Any]]:
    """Yields a row of plain values for each run, ensemble and benchmark."""
    for run in found:
        for ensemble, results in sorted(run.results.items()):
            for benchmark in results["benchmarks"]:
                yield _score_row(run, ensemble, benchmark)


def _score_row(run: Run, ensemble: EnsembleKey, benchmark: str) -> dict[str, Any]:
    results = run.results[ensemble]
    entry = results["benchmarks"][benchmark]
    row: dict[str, Any] = {"run": run.folder.path.name, "row": run.name, "seed": run.seed, "benchmark": benchmark}
    row["techniques"] = "+".join(run.identity.get("techniques", ()))
    row["ensemble"], row["reduction"] = ensemble
    for key, value in entry.items():
        if isinstance(value, int | float) or key == "error":
            row[key] = value
    for part, scores in entry.get("splits", {}).items():
        row[f"psnr, {part}"] = scores["psnr"]
    row["parameters"] = results.get("parameters")
    row["training_seconds"] = results.get("training_seconds")
    row["validation_psnr"] = validation_psnr(run.curves)
    row["plateaued"] = run.is_plateaued
    row["came_apart"] = run.came_apart
    for key, value in storage.flattened(run.identity):
        row.setdefault(key, json.dumps(value) if isinstance(value, list) else value)
    return row


def grouped(runs: Iterable[Run], varying: Iterable[str]) -> list[list[Run]]:
    """Returns the groups of runs that differ in nothing but the seed and these keys of their identity."""
    ignored = {"seed", *varying}
    groups = defaultdict(list)
    for run in runs:
        shared = {key: value for key, value in run.identity.items() if key not in ignored}
        groups[storage.digest(shared)].append(run)
    return list(groups.values())
