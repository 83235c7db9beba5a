"""What a job puts in W&B. Each ensemble of a run has one W&B run, which later attempts continue."""

import contextlib
import uuid
from collections.abc import Iterator
from typing import Any

import torch

from sepconv_lab import runs, storage
from sepconv_lab.data.triplets import to_floats
from sepconv_lab.evaluation import pictures
from sepconv_lab.evaluation.protocol import SCORES
from sepconv_lab.experiments.score import ScoreBook
from sepconv_lab.experiments.tracking import Tracker, choose_mode, wandb_run
from sepconv_lab.models.ensemble import Method

_PICTURE_SAMPLES, _PICTURE_SIDE = 2, 256


class Publisher:
    def __init__(self, book: ScoreBook, group: str | None) -> None:
        self.book, self.plan, self.config = book, book.plan, book.plan.config
        self.group = self.config.wandb.group or group
        self.key = f"{self.plan.ensemble.size}-{self.plan.ensemble.reduction}"
        self.mode = choose_mode(self.config.wandb.mode)

    def _state(self) -> dict[str, Any]:
        return runs.read(self.book.folder.record)["wandb"].get(self.key, {})

    def _update(self, **changes: Any) -> None:
        record = runs.read(self.book.folder.record)
        record["wandb"][self.key] = self._state() | changes
        runs.write(self.book.folder.record, record)

    def _wanted(self) -> set[str]:
        uploads = {"model"} if self.config.wandb.log_model and self.plan.data else set()
        return {"curves", *uploads, *(benchmark.fingerprint for benchmark in self.plan.benchmarks)}

    def is_behind(self) -> bool:
        return self.mode != "disabled" and not self._wanted() <= set(self._state().get("published", []))

    @contextlib.contextmanager
    def open(self, replay_curves: bool) -> Iterator[Tracker]:
        """With `replay_curves`, a run that another job trained still gets its curves."""
        if self.mode == "disabled":
            yield Tracker()
            return
        state, ensemble = self._state(), self.plan.ensemble
        if not state:
            self._update(**(state := {"id": f"{self.plan.id}{uuid.uuid4().hex[:6]}", "published": []}))
        config: dict[str, Any] = self.config.model_dump(mode="json") | {
            "run": self.plan.id,
            "precision": self.plan.precision,
        }
        unseeded = storage.digest({key: value for key, value in self.plan.identity.items() if key != "seed"})
        config["row"] = f"{self.plan.name.removesuffix(f'-seed{self.config.seed}')}-{self.key}-{unseeded[:6]}"
        config["ensemble"]["size"], config["techniques"]["ensemble"] = ensemble.size, ensemble.size > 1
        name = self.plan.name + (f"-{self.key}" if ensemble.size > 1 else "")
        options = {"id": state["id"], "name": name, "group": self.group, "job_type": self.config.task, "config": config}
        with wandb_run(
            self.config.wandb, self.mode, self.book.folder.path, allow_val_change=True, **options
        ) as tracker:
            if replay_curves and "curves" not in state["published"]:
                for point in runs.read(self.book.folder.curves).get("points", []):
                    tracker.log_metrics(point, point["step"])
            yield tracker
        if tracker.run is not None:
            self._update(published=sorted({*state["published"], *self._wanted()}))

    def add_scores(self, run: Any, method: Method, device: torch.device) -> None:
        import wandb

        results = runs.read(self.book.path(self.plan.ensemble))
        run.summary.update(
            {key: results[key] for key in ("parameters", "training_seconds") if results.get(key) is not None}
        )
        for benchmark in self.plan.benchmarks:
            scores = self.book.lookup(benchmark, self.plan.ensemble) or {}
            # Under another name, so that no panel can mix part of a benchmark with the whole.
            prefix = (
                benchmark.name if len(benchmark.samples) == benchmark.published_count else f"{benchmark.name}_partial"
            )
            values = {
                f"{prefix}/{key}": scores[key]
                for key in (*SCORES, "count", "seconds_per_frame", "error")
                if key in scores
            }
            values |= {f"{prefix}/blend_{key}": value for key, value in scores.get("blend", {}).items()}
            for sample in benchmark.samples[: _PICTURE_SAMPLES if "psnr" in scores else 0]:
                triplet = _centre(to_floats(sample.load())).to(device)
                prediction = self.plan.ensemble.predict(method, triplet[:1], triplet[2:])[0]
                for name, pixels in pictures.describe(prediction, triplet, method).items():
                    values.setdefault(f"{prefix}_pictures/{name}", []).append(wandb.Image(pixels, caption=sample.name))
            run.log(values | {"step": self.plan.identity.get("steps", 0)})
        if "model" in self._wanted():
            run.log_artifact(str(self.book.folder.model), f"model-{self.plan.id}", type="model")


def _centre(triplet: torch.Tensor) -> torch.Tensor:
    top, left = (max(size - _PICTURE_SIDE, 0) // 2 for size in triplet.shape[2:])
    return triplet[:, :, top : top + _PICTURE_SIDE, left : left + _PICTURE_SIDE]
