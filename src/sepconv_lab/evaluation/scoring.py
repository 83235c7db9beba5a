"""The scoring loop: one method on one benchmark, under one or more ensembles that share their predictions."""

import contextlib
import math
import time
from collections import deque
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torchmetrics import Metric

from sepconv_lab.data.benchmarks.samples import Benchmark, Sample
from sepconv_lab.data.triplets import bits_of, to_floats
from sepconv_lab.evaluation import splits
from sepconv_lab.evaluation.extra_metric import ExtraMetric
from sepconv_lab.evaluation.metrics import usual_metrics
from sepconv_lab.evaluation.pictures import to_pixels
from sepconv_lab.evaluation.protocol import PSNR_CAP, SSIM_WINDOW, quantise, scoring_device
from sepconv_lab.evaluation.store import Scores
from sepconv_lab.inference.any_time import at_time
from sepconv_lab.inference.ensemble import Ensemble, Method, predict_members
from sepconv_lab.media import cut_finder
from sepconv_lab.nn.neighbours import Neighbours
from sepconv_lab.utils.errors import InputError, is_out_of_memory
from sepconv_lab.utils.progress import progress

OUT_OF_MEMORY = "out of memory"
_SAMPLES_AHEAD = 4

_Row = dict[str, Any]  # One sample's scores, under one ensemble.
_Share = dict[str, list[_Row]]  # By the sample's name, a row for each ensemble.


class _Decoded(NamedTuple):
    triplet: Tensor  # [3 frames, 3, H, W].
    bits: int
    before: np.ndarray | None
    after: np.ndarray | None


@dataclass(frozen=True)
class Scorer:
    method: Method
    device: torch.device
    on_prediction: Callable[[Sample, Ensemble, np.ndarray], None] | None = None
    metrics: Mapping[str, ExtraMetric] = field(default_factory=dict)
    split: bool = False  # By motion and occlusion too.
    usual: dict[str, Metric] = field(default_factory=usual_metrics)

    def score(self, benchmark: Benchmark, ensembles: Sequence[Ensemble], label: str = "") -> dict[Ensemble, Scores]:
        """Processes take turns over the samples, with no padding, so their number changes no score or count."""
        rank = dist.get_rank() if dist.is_initialized() else 0
        processes = dist.get_world_size() if dist.is_initialized() else 1
        own_share = self._score_share(benchmark.samples[rank::processes], ensembles, label + benchmark.name)
        # Every sample's scores are stored, so they are gathered whole, and not as the metrics' sums.
        shares = [own_share] * processes
        if processes > 1:
            dist.all_gather_object(shares, own_share)

        described = {"fingerprint": benchmark.fingerprint, "published_count": benchmark.published_count}
        if benchmark.folder:
            described["folder"] = str(benchmark.folder)
        by_sample: _Share = {}
        for share in shares:
            if share is None:
                return {ensemble: {"error": OUT_OF_MEMORY, **described} for ensemble in ensembles}
            by_sample |= share

        found = {}
        for index, ensemble in enumerate(ensembles):
            rows = {sample.name: by_sample[sample.name][index] for sample in benchmark.samples}
            found[ensemble] = self._summarise(rows, benchmark.published_count) | described
        return found

    def _score_share(self, samples: Sequence[Sample], ensembles: Sequence[Ensemble], label: str) -> _Share | None:
        """None if memory runs out."""
        for metric in self.usual.values():
            metric.to(scoring_device(self.device))
        share: _Share = {}
        try:
            shown = progress(samples, desc=f"Scoring {label}", unit="image")
            with contextlib.closing(self._decode_all(samples)) as all_decoded:
                for sample, decoded in zip(shown, all_decoded, strict=True):
                    share[sample.name] = self._score_sample(sample, decoded, ensembles, warm_up=not share)
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            return None
        return share

    def _decode(self, sample: Sample) -> _Decoded:
        before = after = None
        if getattr(self.method, "sees_neighbours", False):
            before = sample.before() if sample.before else None
            after = sample.after() if sample.after else None
        pixels = sample.load()
        return _Decoded(to_floats(pixels), bits_of(pixels), before, after)

    def _decode_all(self, samples: Sequence[Sample]) -> Generator[_Decoded, None, None]:
        """Ahead of a GPU. On a CPU that would only take cores from the method, and spoil its timing."""
        if self.device.type == "cpu":
            yield from map(self._decode, samples)
            return
        waiting: deque[Future[_Decoded]] = deque()
        with ThreadPoolExecutor(_SAMPLES_AHEAD) as pool:
            for sample in samples:
                waiting.append(pool.submit(self._decode, sample))
                if len(waiting) > _SAMPLES_AHEAD:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()

    def _score_sample(
        self, sample: Sample, decoded: _Decoded, ensembles: Sequence[Ensemble], warm_up: bool
    ) -> list[_Row]:
        first, truth, last = decoded.triplet[:, None]
        if min(truth.shape[2:]) < SSIM_WINDOW:
            raise InputError(f"{sample.files[1 % len(sample.files)]} is too small to score: SSIM needs 7x7 pixels")
        around = Neighbours(_in_same_shot(decoded.before, first), _in_same_shot(decoded.after, last))
        around = around.changed(lambda frame: frame.to(self.device))
        first = first.to(self.device)
        last = last.to(self.device)
        truth = truth.to(scoring_device(self.device))
        if warm_up:  # So that compilation is not counted as time per frame.
            self.method(first, last)

        started = time.perf_counter()
        method, first, last, t = at_time(self.method, first, last, sample.t)
        size = max(ensemble.size for ensemble in ensembles)
        members = list(predict_members(method, first, last, size, t, around if around.how_many else None))
        if not all(member.sum().isfinite() for member in members):  # This also waits for a GPU.
            raise InputError(f"the method predicted NaN or infinity for sample {sample.name}")
        seconds_per_member = (time.perf_counter() - started) / size

        parts = splits.estimate_parts(decoded.triplet, sample.t) if self.split else None
        rows = []
        for ensemble in ensembles:
            prediction = ensemble.combine(members).to(truth.device)
            if self.on_prediction:
                self.on_prediction(sample, ensemble, to_pixels(prediction[0], decoded.bits))
            row = self._score_prediction(prediction, truth, decoded.bits, parts)
            row["seconds"] = seconds_per_member * ensemble.size
            row["frames_seen"] = 2 + around.how_many
            rows.append(row)
        return rows

    def _score_prediction(self, prediction: Tensor, truth: Tensor, bits: int, parts: Tensor | None) -> _Row:
        row: _Row = {name: metric(prediction, truth, bits).item() for name, metric in self.usual.items()}
        if not self.metrics and parts is None:
            return row
        predicted_levels = quantise(prediction, self.device, bits)
        true_levels = quantise(truth, self.device, bits)
        for name, extra_metric in self.metrics.items():
            row[name] = extra_metric(predicted_levels, true_levels)
        if parts is not None:
            row["splits"] = splits.squared_errors(predicted_levels, true_levels, parts)
        return row

    def _means(self, rows: dict[str, _Row]) -> dict[str, float]:
        means = {}
        for name in (*self.usual, *self.metrics, "seconds"):
            if all(name in row for row in rows.values()):
                means[name] = math.fsum(row[name] for row in rows.values()) / len(rows)
        return means

    def _summarise(self, rows: dict[str, _Row], published_count: int) -> Scores:
        names = [*self.usual, *self.metrics]
        means = self._means(rows)
        scores: Scores = {name: means[name] for name in names}
        if self.split:
            scores["splits"] = splits.pooled(row["splits"] for row in rows.values())
        frames_seen = max(row["frames_seen"] for row in rows.values())
        if frames_seen > 2:
            scores["frames_seen"] = frames_seen
        for name, metric in self.metrics.items():
            described = {"identity": metric.identity, "higher_is_better": metric.higher_is_better}
            scores.setdefault("metrics", {})[name] = described
        scores["count"] = len(rows)
        scores["complete"] = len(rows) == published_count
        scores["perfect"] = sum(row["psnr"] >= PSNR_CAP for row in rows.values())
        scores["seconds_per_frame"] = means["seconds"]
        scores["samples"] = {sample: {name: row[name] for name in names} for sample, row in rows.items()}
        return scores


def _in_same_shot(pixels: np.ndarray | None, beside: Tensor) -> Tensor | None:
    """A neighbouring frame, unless it has another size or there is a cut between the two."""
    if pixels is None:
        return None
    frame = to_floats(pixels[None])
    if frame.shape != beside.shape:
        return None
    if cut_finder.is_cut(cut_finder.preview(frame[0].numpy()), cut_finder.preview(beside[0].numpy())):
        return None
    return frame
