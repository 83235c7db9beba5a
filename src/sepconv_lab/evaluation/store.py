"""A run's `results.json` files, one for each ensemble. They keep every score that the run has had."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sepconv_lab import runs
from sepconv_lab.data.benchmarks.samples import Benchmark, Sample
from sepconv_lab.evaluation.extra_metric import ExtraMetric
from sepconv_lab.inference.ensemble import Ensemble

Scores = dict[str, Any]  # One benchmark's entry in results.json.


@dataclass(frozen=True)
class ScoreStore:
    """The folder, and what a job asks of its scores."""

    folder: runs.RunFolder
    ensemble: Ensemble
    ensembles: Sequence[Ensemble]  # That one, and those that come with it.
    metrics: Mapping[str, ExtraMetric]
    needs_splits: bool
    needs_images: bool
    precision: str
    runs_precision: str  # That of a score that states none.
    accepted: str | None = None  # Changed code that the user has accepted for the run scores it again.

    def path(self, ensemble: Ensemble) -> Path:
        return self.folder.results(ensemble.size, ensemble.reduction)

    def image_path(self, benchmark: Benchmark, sample: Sample) -> Path:
        return self.path(self.ensemble).parent / "predictions" / benchmark.name / f"{sample.name}.png"

    def lookup(self, benchmark: Benchmark, ensemble: Ensemble) -> Scores:
        """Scores on exactly these samples, in this precision and by this code, or nothing."""
        for entry in _entries(runs.read(self.path(ensemble)), benchmark):
            if self._is_asked_for(entry, benchmark):
                return entry
        return {}

    def _is_asked_for(self, entry: Scores, benchmark: Benchmark) -> bool:
        precision = entry.get("precision", self.runs_precision)
        found = entry["fingerprint"], precision, entry.get("accepted")
        return found == (benchmark.fingerprint, self.precision, self.accepted)

    def missing(self, benchmark: Benchmark) -> list[Ensemble]:
        """Running out of memory is recorded, but tried again, since the next machine may have more."""
        missing = []
        for ensemble in self.ensembles:
            lacks_images = ensemble == self.ensemble and self._lacks_images(benchmark)
            if lacks_images or not self._is_scored(self.lookup(benchmark, ensemble)):
                missing.append(ensemble)
        return missing

    def _lacks_images(self, benchmark: Benchmark) -> bool:
        if not self.needs_images:
            return False
        return not all(self.image_path(benchmark, sample).is_file() for sample in benchmark.samples)

    def _is_scored(self, entry: Scores) -> bool:
        if "psnr" not in entry or (self.needs_splits and "splits" not in entry):
            return False
        for name, metric in self.metrics.items():
            stored = entry.get("metrics", {}).get(name, {})
            if stored.get("identity") != metric.identity:  # One whose code or weights have changed is a new one.
                return False
        return True

    def record(self, benchmark: Benchmark, ensemble: Ensemble, scores: Scores, about: dict[str, Any]) -> None:
        earlier = self.lookup(benchmark, ensemble)
        scores = scores | {"precision": self.precision}
        if self.accepted:
            scores["accepted"] = self.accepted
        if "psnr" not in earlier:
            self._write(benchmark, ensemble, scores, about)
        elif "psnr" in scores and not self._is_scored(earlier):
            self._write(benchmark, ensemble, _with_further_scores(earlier, scores), about)

    def bring_to_front(self, benchmark: Benchmark) -> None:
        """Under a benchmark's name, each file holds the samples that were asked for last."""
        for ensemble in self.ensembles:
            current = runs.read(self.path(ensemble)).get("benchmarks", {}).get(benchmark.name)
            scores = self.lookup(benchmark, ensemble)
            if scores and scores != current:
                self._write(benchmark, ensemble, scores, {})

    def _write(self, benchmark: Benchmark, ensemble: Ensemble, scores: Scores, about: dict[str, Any]) -> None:
        results: dict[str, Any] = {"benchmarks": {}, "ensemble": dataclasses.asdict(ensemble)}
        results |= runs.read(self.path(ensemble)) | about
        superseded = []
        for entry in _entries(results, benchmark):
            if "psnr" in entry and not self._is_asked_for(entry, benchmark):
                superseded.append(entry)
        if superseded or benchmark.name in results.get("superseded", {}):
            results.setdefault("superseded", {})[benchmark.name] = superseded
        results["benchmarks"][benchmark.name] = scores
        runs.write(self.path(ensemble), results)


def _entries(results: dict[str, Any], benchmark: Benchmark) -> list[Scores]:
    """All under that benchmark's name, on whatever samples, from the oldest."""
    entries = list(results.get("superseded", {}).get(benchmark.name, []))
    if benchmark.name in results.get("benchmarks", {}):
        entries.append(results["benchmarks"][benchmark.name])
    return entries


def _with_further_scores(earlier: Scores, new: Scores) -> Scores:
    """The earlier entry as it was, with the new one's further metrics and splits."""
    new_metrics = new.get("metrics", {})

    def added(old: Scores, found: Scores) -> Scores:
        return old | {name: found[name] for name in (*new_metrics, "splits") if name in found}

    merged = added(earlier, new)
    if new_metrics:
        merged["metrics"] = earlier.get("metrics", {}) | new_metrics
    merged["blend"] = added(earlier.get("blend", {}), new["blend"])
    merged["samples"] = {name: added(row, new["samples"][name]) for name, row in earlier["samples"].items()}
    return merged
