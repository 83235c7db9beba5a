"""Scores a run on whatever it has not been scored on yet, and keeps every score it had."""

import contextlib
import dataclasses
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sepconv_lab import runs, storage
from sepconv_lab.data.benchmarks import Benchmark, Sample
from sepconv_lab.errors import InputError
from sepconv_lab.evaluation.protocol import SCORES
from sepconv_lab.evaluation.scoring import Scorer, Scores
from sepconv_lab.experiments.cluster import Team
from sepconv_lab.experiments.plan import Plan
from sepconv_lab.media.images import Picture, write_picture
from sepconv_lab.models.baselines import blend
from sepconv_lab.models.ensemble import Ensemble, Method
from sepconv_lab.progress import aligned
from sepconv_lab.runs.provenance import environment


@dataclass(frozen=True)
class ScoreBook:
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
            if "psnr" not in (self.lookup(benchmark, ensemble) or {}) or (unsaved and ensemble == self.plan.ensemble)
        ]

    def image_path(self, benchmark: Benchmark, sample: Sample) -> Path:
        return self.path(self.plan.ensemble).parent / "predictions" / benchmark.name / f"{sample.name}.png"

    def record(self, benchmark: Benchmark, ensemble: Ensemble, scores: Scores, about: dict[str, Any]) -> None:
        if "psnr" in (self.lookup(benchmark, ensemble) or {}):
            return
        results = {
            "benchmarks": {},
            "ensemble": dataclasses.asdict(ensemble),
            **runs.read(self.path(ensemble)),
            **about,
        }
        if "psnr" in (older := results["benchmarks"].get(benchmark.name, {})):
            results.setdefault("superseded", {}).setdefault(benchmark.name, []).append(older)
        results["benchmarks"][benchmark.name] = scores
        runs.write(self.path(ensemble), results)

    def table(self) -> str:
        rows = [["Benchmark", "Method", "PSNR", "SSIM", "IE", "MAE", "Images"]]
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
                cells = (
                    [f"{scores[key]:.{4 if key == 'ssim' else 2}f}" for key in SCORES]
                    if "psnr" in scores
                    else ["OOM"] * 4
                )
                rows.append([name, method, *cells, str(count) if count == published else f"{count} of {published}"])
        return aligned(rows, left_columns=2)


def score_missing(book: ScoreBook, team: Team, method: Method, module: torch.nn.Module | None) -> None:
    plan = book.plan
    about = {
        "run": plan.id,
        "parameters": sum(parameter.numel() for parameter in module.parameters()) if module else 0,
        "training_seconds": runs.read(book.folder.curves).get("seconds") if team.leads else None,
        **environment(team.device, team.size),
    }
    for benchmark in plan.benchmarks:
        if not (ensembles := team.share(book.missing(benchmark) if team.leads else [])):
            continue
        started = time.perf_counter()
        save = partial(_save_image, book, benchmark) if plan.config.save_predictions == "images" else None
        found = Scorer(method, team.device, save).score(benchmark, ensembles)
        seconds = time.perf_counter() - started
        known = _blend_scores(benchmark, team, found.get(Ensemble()) if method is blend else None)
        if team.leads:
            extras = {
                "blend": known,
                "scoring_seconds": seconds,
                "hardware": about["hardware"],
            }
            for ensemble, scores in found.items():
                book.record(benchmark, ensemble, scores | extras, about)


def _blend_scores(benchmark: Benchmark, team: Team, just_scored: Scores | None) -> Scores:
    """Every run is shown beside blending, which is scored once for each set of samples."""
    path = storage.cache_root() / f"blend-{runs.FORMAT}" / f"{benchmark.fingerprint}.json"
    kept = None
    with contextlib.suppress(InputError):
        kept = runs.read(path).get("scores")
    if kept := team.share(kept):
        return kept
    scores = (
        just_scored or Scorer(blend, torch.device("cpu")).score(benchmark, [Ensemble()], "blending on ")[Ensemble()]
    )
    kept = {key: scores[key] for key in SCORES if key in scores}
    with contextlib.suppress(OSError):  # A read-only cache only costs time.
        runs.write(path, {"scores": kept})
    return kept


def _save_image(book: ScoreBook, benchmark: Benchmark, sample: Sample, ensemble: Ensemble, levels: Tensor) -> None:
    if ensemble == book.plan.ensemble:
        write_picture(book.image_path(benchmark, sample), Picture(levels[0].byte().permute(1, 2, 0).numpy()))
