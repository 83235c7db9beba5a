"""The scoring loop: one method on one benchmark, under one or more ensembles that share their predictions."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from sepconv_lab.data.benchmarks import Benchmark, Sample
from sepconv_lab.data.triplets import to_floats
from sepconv_lab.errors import InputError, is_out_of_memory
from sepconv_lab.evaluation.protocol import PSNR_CAP, SCORES, quantise
from sepconv_lab.models.ensemble import Ensemble, Method, predict_members
from sepconv_lab.progress import progress

Scores = dict[str, Any]  # One benchmark's entry in results.json.
OUT_OF_MEMORY = "out of memory"


@dataclass(frozen=True)
class Scorer:
    method: Method
    device: torch.device
    on_prediction: Callable[[Sample, Ensemble, Tensor], None] | None = None

    def score(self, benchmark: Benchmark, ensembles: Sequence[Ensemble], label: str = "") -> dict[Ensemble, Scores]:
        """Processes take turns over the samples, with no padding, so their number changes no score or count."""
        rank, processes = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
        mine: dict[str, list[dict[str, float]]] | None
        try:
            samples = progress(
                benchmark.samples[rank::processes], desc=f"Scoring {label}{benchmark.name}", unit="image"
            )
            mine = {
                sample.name: self._score_sample(sample, ensembles, sample is benchmark.samples[rank])
                for sample in samples
            }
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            mine = None
        shares = [mine] * processes
        if processes > 1:
            dist.all_gather_object(shares, mine)
        described = {"fingerprint": benchmark.fingerprint, "published_count": benchmark.published_count}
        if any(share is None for share in shares):
            return {ensemble: {"error": OUT_OF_MEMORY, **described} for ensemble in ensembles}
        by_name = {name: scores for share in shares for name, scores in (share or {}).items()}
        return {
            ensemble: _summarise({sample.name: by_name[sample.name][index] for sample in benchmark.samples}, benchmark)
            | described
            for index, ensemble in enumerate(ensembles)
        }

    def _score_sample(self, sample: Sample, ensembles: Sequence[Ensemble], warm_up: bool) -> list[dict[str, float]]:
        first, truth, last = to_floats(sample.load())[:, None]
        first, last, truth = first.to(self.device), last.to(self.device), quantise(truth)
        if warm_up:  # So that compilation is not counted as time per frame.
            self.method(first, last)
        started = time.perf_counter()
        members = list(predict_members(self.method, first, last, max(ensemble.size for ensemble in ensembles)))
        finite = all(bool(member.sum().isfinite()) for member in members)  # Also waits for a GPU.
        seconds = (time.perf_counter() - started) / len(members)
        if not finite:
            raise InputError(f"the method predicted NaN or infinity for sample {sample.name}")
        scores = []
        for ensemble in ensembles:
            predicted = quantise(ensemble.combine(members))
            if self.on_prediction:
                self.on_prediction(sample, ensemble, predicted)
            scores.append({name: score(predicted, truth).item() for name, score in SCORES.items()})
            scores[-1]["seconds"] = seconds * ensemble.size
        return scores


def _summarise(samples: dict[str, dict[str, float]], benchmark: Benchmark) -> Scores:
    def mean(key: str) -> float:
        return math.fsum(scores[key] for scores in samples.values()) / len(samples)

    return {
        **{name: mean(name) for name in SCORES},
        "count": len(samples),
        "complete": len(samples) == benchmark.published_count,
        "perfect": sum(scores["psnr"] >= PSNR_CAP for scores in samples.values()),
        "seconds_per_frame": mean("seconds"),
        "samples": {name: {key: scores[key] for key in SCORES} for name, scores in samples.items()},
    }
