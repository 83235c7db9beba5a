"""The scoring loop: one method on one benchmark, under one or more ensembles that share their predictions."""

import contextlib
import math
import time
from collections import deque
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from sepconv_lab.data.samples import Benchmark, Sample
from sepconv_lab.data.triplets import to_floats
from sepconv_lab.errors import InputError, is_out_of_memory
from sepconv_lab.evaluation import splits
from sepconv_lab.evaluation.protocol import PSNR_CAP, SCORES, quantise
from sepconv_lab.inference.ensemble import Ensemble, Method, predict_members
from sepconv_lab.inference.recursion import RecursiveInterpolator
from sepconv_lab.media import cut_finder
from sepconv_lab.nn.neighbours import Neighbours
from sepconv_lab.ops.precision import full_precision
from sepconv_lab.progress import progress

Scores = dict[str, Any]  # One benchmark's entry in results.json.
OUT_OF_MEMORY = "out of memory"
_SAMPLES_AHEAD = 4


@dataclass(frozen=True)
class ExtraMetric:
    """One beside the usual four."""

    score: Callable[[Tensor, Tensor], Tensor | float]  # Of a prediction and its truth, [1, 3, H, W] in 0..1.
    identity: str
    higher_is_better: bool

    def __call__(self, predicted: Tensor, truth: Tensor) -> float:
        """From whole levels, like the usual four."""
        if isinstance(self.score, torch.nn.Module):
            self.score.to(truth.device).eval()
        with torch.no_grad(), full_precision(truth.device):
            value = torch.as_tensor(self.score(predicted / 255, truth / 255))
        if value.numel() != 1:
            raise InputError(f"a metric must return one number for an image, not {tuple(value.shape)}")
        if not value.isfinite():
            raise InputError(f"a metric returned {value.item()}")
        return float(value.item())


def at_time(method: Method, first: Tensor, last: Tensor, t: float) -> tuple[Method, Tensor, Tensor, float | None]:
    """The arguments of `Ensemble.predict`. A method that makes only midpoints halves its way there."""
    if t == 0.5 or getattr(method, "takes_time", False):
        return method, first, last, None if t == 0.5 else t

    def halved(firsts: Tensor, lasts: Tensor, times: Tensor) -> Tensor:
        pairs = zip(firsts.split(1), lasts.split(1), times.tolist(), strict=True)
        return torch.cat(
            [RecursiveInterpolator(a, b, method).at(Fraction(time), Fraction(1, 64)) for a, b, time in pairs]
        )

    return halved, first, last, t


@dataclass(frozen=True)
class Scorer:
    method: Method
    device: torch.device
    on_prediction: Callable[[Sample, Ensemble, Tensor], None] | None = None
    metrics: Mapping[str, ExtraMetric] = field(default_factory=dict)
    split: bool = False  # By motion and occlusion too.

    def score(self, benchmark: Benchmark, ensembles: Sequence[Ensemble], label: str = "") -> dict[Ensemble, Scores]:
        """Processes take turns over the samples, with no padding, so their number changes no score or count."""
        rank, processes = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
        mine: dict[str, list[dict[str, Any]]] | None
        try:
            samples = benchmark.samples[rank::processes]
            shown = progress(samples, desc=f"Scoring {label}{benchmark.name}", unit="image")
            with contextlib.closing(self._decoded(samples)) as decoded:
                mine = {
                    sample.name: self._score_sample(sample, *frames, ensembles, sample is samples[0])
                    for sample, frames in zip(shown, decoded, strict=True)
                }
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            mine = None
        shares = [mine] * processes
        if processes > 1:
            dist.all_gather_object(shares, mine)
        described = {"fingerprint": benchmark.fingerprint, "published_count": benchmark.published_count}
        described |= {"folder": str(benchmark.folder)} if benchmark.folder else {}
        if any(share is None for share in shares):
            return {ensemble: {"error": OUT_OF_MEMORY, **described} for ensemble in ensembles}
        by_name = {name: scores for share in shares for name, scores in (share or {}).items()}
        return {
            ensemble: _summarise(
                {sample.name: by_name[sample.name][index] for sample in benchmark.samples}, benchmark, self.metrics
            )
            | described
            for index, ensemble in enumerate(ensembles)
        }

    def _decoded(self, samples: Sequence[Sample]) -> Generator[tuple[Tensor, list[np.ndarray | None]], None, None]:
        """Ahead of a GPU. On a CPU that would only take cores from the method, and spoil its timing."""
        sees_neighbours = getattr(self.method, "sees_neighbours", False)

        def decode(sample: Sample) -> tuple[Tensor, list[np.ndarray | None]]:
            outer = [read() if read and sees_neighbours else None for read in (sample.before, sample.after)]
            return to_floats(sample.load()), outer

        if self.device.type == "cpu":
            yield from map(decode, samples)
            return
        with ThreadPoolExecutor(_SAMPLES_AHEAD) as pool:
            waiting = deque(pool.submit(decode, each) for each in samples[:_SAMPLES_AHEAD])
            for following in range(_SAMPLES_AHEAD, len(samples) + _SAMPLES_AHEAD):
                waiting.extend(pool.submit(decode, each) for each in samples[following : following + 1])
                yield waiting.popleft().result()

    def _score_sample(
        self,
        sample: Sample,
        frames: Tensor,
        outer: list[np.ndarray | None],
        ensembles: Sequence[Ensemble],
        warm_up: bool,
    ) -> list[dict[str, Any]]:
        first, truth, last = frames[:, None]
        if min(truth.shape[2:]) < 7:
            raise InputError(f"{sample.files[1 % len(sample.files)]} is too small to score: SSIM needs 7x7 pixels")
        before, after = map(_in_same_shot, outer, (first, last))
        around = Neighbours(before, after).changed(lambda each: each.to(self.device))
        scored_on = self.device if self.device.type == "cuda" else "cpu"  # Other GPUs lack the float64 of the means.
        first, last, truth = first.to(self.device), last.to(self.device), quantise(truth, scored_on)
        if warm_up:  # So that compilation is not counted as time per frame.
            self.method(first, last)
        started = time.perf_counter()
        method, first, last, t = at_time(self.method, first, last, sample.t)
        size = max(ensemble.size for ensemble in ensembles)
        members = list(predict_members(method, first, last, size, t, around if around.how_many else None))
        finite = all(bool(member.sum().isfinite()) for member in members)  # Also waits for a GPU.
        seconds = (time.perf_counter() - started) / len(members)
        if not finite:
            raise InputError(f"the method predicted NaN or infinity for sample {sample.name}")
        scores: list[dict[str, Any]] = []
        parts = splits.estimate_parts(frames, sample.t) if self.split else None
        for ensemble in ensembles:
            predicted = quantise(ensemble.combine(members), scored_on)
            if self.on_prediction:
                self.on_prediction(sample, ensemble, predicted.cpu())
            scores.append({name: score(predicted, truth).item() for name, score in SCORES.items()})
            for name, metric in self.metrics.items():
                scores[-1][name] = metric(predicted.to(self.device), truth.to(self.device))
            if parts is not None:
                scores[-1]["splits"] = splits.squared_errors(predicted, truth, parts)
            scores[-1]["seconds"] = seconds * ensemble.size
            scores[-1]["frames_seen"] = 2 + around.how_many
        return scores


def _in_same_shot(pixels: np.ndarray | None, beside: Tensor) -> Tensor | None:
    if pixels is None or (frame := to_floats(pixels[None])).shape != beside.shape:
        return None
    return None if cut_finder.is_cut(*(cut_finder.preview(each[0].numpy()) for each in (frame, beside))) else frame


def _summarise(samples: dict[str, dict[str, Any]], benchmark: Benchmark, metrics: Mapping[str, ExtraMetric]) -> Scores:
    names = [*SCORES, *metrics]
    described = {
        name: {"identity": each.identity, "higher_is_better": each.higher_is_better} for name, each in metrics.items()
    }

    def mean(key: str) -> float:
        return math.fsum(scores[key] for scores in samples.values()) / len(samples)

    frames_seen = max(scores["frames_seen"] for scores in samples.values())
    by_part = [scores["splits"] for scores in samples.values() if "splits" in scores]
    return {
        **{name: mean(name) for name in names},
        **({"splits": splits.pooled(by_part)} if by_part else {}),
        **({"frames_seen": frames_seen} if frames_seen > 2 else {}),
        **({"metrics": described} if metrics else {}),
        "count": len(samples),
        "complete": len(samples) == benchmark.published_count,
        "perfect": sum(scores["psnr"] >= PSNR_CAP for scores in samples.values()),
        "seconds_per_frame": mean("seconds"),
        "samples": {name: {key: scores[key] for key in names} for name, scores in samples.items()},
    }
