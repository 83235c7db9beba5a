"""Scores a run on whatever it has not been scored on yet, and keeps every score it had."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sepconv_lab import runs, storage
from sepconv_lab.data.samples import Benchmark, Sample
from sepconv_lab.errors import InputError
from sepconv_lab.evaluation.protocol import SCORES
from sepconv_lab.evaluation.scoring import ExtraMetric, Scorer, Scores
from sepconv_lab.inference.baselines import blend
from sepconv_lab.inference.ensemble import Ensemble, Method
from sepconv_lab.media.images import Picture, write_picture
from sepconv_lab.progress import aligned
from sepconv_lab.runs.provenance import environment
from sepconv_lab.tasks.launch import ProcessGroup
from sepconv_lab.tasks.plan import Plan


@dataclass(frozen=True)
class ScoreStore:
    plan: Plan
    folder: runs.RunFolder

    def path(self, ensemble: Ensemble) -> Path:
        return self.folder.results(ensemble.size, ensemble.reduction)

    def lookup(self, benchmark: Benchmark, ensemble: Ensemble) -> Scores | None:
        """Scores on exactly these samples."""
        results = runs.read(self.path(ensemble))
        entries = [
            results.get("benchmarks", {}).get(benchmark.name),
            *results.get("superseded", {}).get(benchmark.name, []),
        ]
        return next((entry for entry in entries if entry and entry["fingerprint"] == benchmark.fingerprint), None)

    def missing(self, benchmark: Benchmark) -> list[Ensemble]:
        """Running out of memory is recorded, but tried again, since the next machine may have more."""
        unsaved = self.plan.config.save_predictions == "images" and not all(
            self.image_path(benchmark, sample).is_file() for sample in benchmark.samples
        )
        return [
            ensemble
            for ensemble in self.plan.ensembles
            if not self._is_scored(self.lookup(benchmark, ensemble) or {})
            or (unsaved and ensemble == self.plan.ensemble)
        ]

    def _is_scored(self, entry: Scores) -> bool:
        """A metric whose code or weights have changed is a new one."""
        known = entry.get("metrics", {})
        is_known = (known.get(name, {}).get("identity") == each.identity for name, each in self.plan.metrics.items())
        return "psnr" in entry and all(is_known) and ("splits" in entry or not self.plan.config.split_scores)

    def image_path(self, benchmark: Benchmark, sample: Sample) -> Path:
        return self.path(self.plan.ensemble).parent / "predictions" / benchmark.name / f"{sample.name}.png"

    def record(self, benchmark: Benchmark, ensemble: Ensemble, scores: Scores, about: dict[str, Any]) -> None:
        earlier = self.lookup(benchmark, ensemble) or {}
        if self._is_scored(earlier) or ("psnr" in earlier and "psnr" not in scores):
            return
        self._write(benchmark, ensemble, _with_metrics(earlier, scores) if "psnr" in earlier else scores, about)

    def bring_to_front(self, benchmark: Benchmark, ensemble: Ensemble) -> None:
        """Under a benchmark's name, the file holds the samples that were asked for last."""
        current = runs.read(self.path(ensemble)).get("benchmarks", {}).get(benchmark.name)
        if (scores := self.lookup(benchmark, ensemble)) and scores != current:
            self._write(benchmark, ensemble, scores, {})

    def _write(self, benchmark: Benchmark, ensemble: Ensemble, scores: Scores, about: dict[str, Any]) -> None:
        results = {
            "benchmarks": {},
            "ensemble": dataclasses.asdict(ensemble),
            **runs.read(self.path(ensemble)),
            **about,
        }
        older = [*results.get("superseded", {}).get(benchmark.name, []), results["benchmarks"].get(benchmark.name, {})]
        older = [entry for entry in older if "psnr" in entry and entry["fingerprint"] != benchmark.fingerprint]
        if older or benchmark.name in results.get("superseded", {}):
            results.setdefault("superseded", {})[benchmark.name] = older
        results["benchmarks"][benchmark.name] = scores
        runs.write(self.path(ensemble), results)

    def table(self) -> str:
        digits = {key: 4 if key == "ssim" else 2 for key in SCORES} | dict.fromkeys(self.plan.metrics, 4)
        rows = [["Benchmark", "Method", *map(str.upper, digits), "Images"]]
        label = self.plan.scored.label if self.plan.scored else "model"
        for benchmark in self.plan.benchmarks:
            found = {
                label + (f", {each.reduction} of {each.size}" if each.size > 1 else ""): self.lookup(benchmark, each)
                or {}
                for each in self.plan.ensembles
            }
            if label != "blend" and "blend" in found[label]:
                found["blend"] = found[label]["blend"]
            count, published = len(benchmark.samples), benchmark.published_count
            name = benchmark.name if count == published else f"{benchmark.name} (not the published set)"
            for method, scores in found.items():
                cells = [f"{scores[key]:.{places}f}" if key in scores else "OOM" for key, places in digits.items()]
                method += f" ({scores['frames_seen']} frames)" if "frames_seen" in scores else ""
                rows.append([name, method, *cells, str(count) if count == published else f"{count} of {published}"])
        return "\n\n".join([aligned(rows, left_columns=2), *self._split_tables()])

    def _split_tables(self) -> Iterator[str]:
        for benchmark in self.plan.benchmarks if self.plan.config.split_scores else ():
            parts = (self.lookup(benchmark, self.plan.ensemble) or {}).get("splits", {})
            rows = ([name, f"{each['psnr']:.2f}", f"{each['share']:.1%}"] for name, each in parts.items())
            yield aligned([[benchmark.name, "PSNR", "Pixels"], *rows])


def _with_metrics(earlier: Scores, new: Scores) -> Scores:
    """The earlier entry as it was, with the new one's further metrics and splits."""
    metrics = new.get("metrics", {})

    def added(old: Scores, found: Scores) -> Scores:
        return old | {name: found[name] for name in (*metrics, "splits") if name in found}

    return added(earlier, new) | {
        **({"metrics": earlier.get("metrics", {}) | metrics} if metrics else {}),
        "blend": added(earlier.get("blend", {}), new["blend"]),
        "samples": {name: added(each, new["samples"][name]) for name, each in earlier["samples"].items()},
    }


def score_missing(store: ScoreStore, processes: ProcessGroup, method: Method, module: torch.nn.Module | None) -> None:
    plan = store.plan
    about = {
        "run": plan.id,
        "parameters": sum(parameter.numel() for parameter in module.parameters()) if module else 0,
        "training_seconds": runs.read(store.folder.curves).get("seconds") if processes.is_rank_zero else None,
        **environment(processes.device, processes.size),
    }
    for benchmark in plan.benchmarks:
        if not (ensembles := processes.broadcast(store.missing(benchmark) if processes.is_rank_zero else [])):
            continue
        started = time.perf_counter()
        save = partial(_save_image, store, benchmark) if plan.config.save_predictions == "images" else None
        found = Scorer(method, processes.device, save, plan.metrics, plan.config.split_scores).score(
            benchmark, ensembles
        )
        seconds = time.perf_counter() - started
        known = _blend_scores(benchmark, plan.metrics, processes, found.get(Ensemble()) if method is blend else None)
        if processes.is_rank_zero:
            extras = {
                "blend": known,
                "scoring_seconds": seconds,
                "hardware": about["hardware"],
            }
            for ensemble, scores in found.items():
                store.record(benchmark, ensemble, scores | extras, about)


def _blend_scores(
    benchmark: Benchmark, metrics: dict[str, ExtraMetric], processes: ProcessGroup, just_scored: Scores | None
) -> Scores:
    """Every run is shown beside blending, which is scored once for each set of samples."""
    suffix = f"-{storage.digest({name: each.identity for name, each in metrics.items()})[:16]}" if metrics else ""
    path = storage.cache_root() / f"blend-{runs.FORMAT}" / f"{benchmark.fingerprint}{suffix}.json"
    kept = None
    with contextlib.suppress(InputError):
        kept = runs.read(path).get("scores")
    if kept := processes.broadcast(kept):
        return kept
    scores = (
        just_scored
        or Scorer(blend, processes.device if metrics else torch.device("cpu"), metrics=metrics).score(
            benchmark, [Ensemble()], "blending on "
        )[Ensemble()]
    )
    kept = {key: scores[key] for key in (*SCORES, *metrics) if key in scores}
    with contextlib.suppress(OSError):  # A read-only cache only costs time.
        runs.write(path, {"scores": kept})
    return kept


def _save_image(store: ScoreStore, benchmark: Benchmark, sample: Sample, ensemble: Ensemble, levels: Tensor) -> None:
    if ensemble == store.plan.ensemble:
        write_picture(store.image_path(benchmark, sample), Picture(levels[0].byte().permute(1, 2, 0).numpy()))
