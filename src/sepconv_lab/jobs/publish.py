"""What a job puts in W&B. Each ensemble of a run has one W&B run, which later attempts continue."""

import contextlib
import uuid
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from sepconv_lab import runs
from sepconv_lab.config.plan import Plan
from sepconv_lab.data.triplets import to_floats
from sepconv_lab.evaluation import pictures
from sepconv_lab.evaluation.protocol import SCORES
from sepconv_lab.inference.any_time import at_time
from sepconv_lab.inference.ensemble import Method
from sepconv_lab.runs import migrations
from sepconv_lab.runs.folder import final_validation
from sepconv_lab.runs.tracking import account
from sepconv_lab.runs.tracking.tracker import Tracker, tracked
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError

_PICTURE_SAMPLES, _PICTURE_SIDE = 2, 256


class Publisher:
    def __init__(self, plan: Plan, group: str | None, is_in_sweep: bool = False) -> None:
        self.plan = plan
        self.config = plan.config
        self.store = plan.store
        self.request = self.config.wandb.request
        self.group = self.config.wandb.chosen_group or group
        self.is_in_sweep = is_in_sweep
        self.ensemble_key = f"{plan.ensemble.size}-{plan.ensemble.reduction}"
        self.key = f"{self.ensemble_key} {self.request.destination}"
        self.trial = account.agents_trial()
        if self.trial:  # It is a W&B run of its own, even where it repeats an earlier one.
            self.key += f" {self.trial}"

    def _state(self) -> dict[str, Any]:
        states = runs.read(self.store.folder.record)["wandb"]
        if self.key in states or self.trial:
            return states.get(self.key, {})
        config_file = self.store.folder.path / "config.yaml"
        return migrations.wandb_state(states, self.ensemble_key, self.request.destination, config_file)

    def _update(self, **changes: Any) -> None:
        record = runs.read(self.store.folder.record)
        record["wandb"][self.key] = self._state() | changes
        runs.write(self.store.folder.record, record)

    def _wanted(self) -> set[str]:
        uploads = {"model"} if self.config.wandb.log_model and self.plan.data else set()
        metrics = ["", *(f" {metric.identity}" for metric in self.plan.metrics.values())]
        metrics += [" splits"] * self.config.split_scores
        return {"curves", *uploads, *(each.fingerprint + metric for each in self.plan.benchmarks for metric in metrics)}

    def is_behind(self) -> bool:
        state, mode = self._state(), self.request.known_mode
        if mode == "disabled":
            return False
        if not self._wanted() <= set(state.get("published", [])):
            return True
        # What was logged offline is for `wandb sync` to send, unless the command insists.
        is_offline = any(self.store.folder.path.glob(f"wandb/offline-run-*-{state['id']}*"))
        if mode == "offline" or (is_offline and mode != "online"):
            return False
        with contextlib.suppress(Exception), account.using_wandb():
            return account.choose_mode(self.request) == "online" and account.is_missing(self.request, state["id"])
        return False

    @contextlib.contextmanager
    def open(self, trained_in: runs.RunFolder | None) -> Iterator[Tracker]:
        """A run that is trained already still gets its curves, from the folder in which it was."""
        if self.request.known_mode == "disabled":
            yield Tracker()
            return
        ensemble, was_started = self.plan.ensemble, bool(self._state())
        state = self._state() or {
            "id": self.trial or f"{self.plan.id}{uuid.uuid4().hex[:6]}",
            "published": [],
            "rows": 0,
        }
        self._update(**state | {"rows": None})  # Unknown from now on, should this process be killed.
        config: dict[str, Any] = self.config.model_dump(mode="json") | {
            "run": self.plan.id,
            "precision": self.plan.precision,
        }
        unseeded = storage.digest({key: value for key, value in self.plan.identity.items() if key != "seed"})
        config["row"] = f"{self.plan.name.removesuffix(f'-seed{self.config.seed}')}-{self.ensemble_key}-{unseeded[:6]}"
        config["ensemble"]["size"] = ensemble.size
        config["techniques"] |= {
            flag: ensemble.size > 1 for flag, part in self.plan.techniques.items() if part.target.members > 1
        }
        name = self.plan.name + (f"-{self.ensemble_key}" if ensemble.size > 1 else "")
        options = {"id": state["id"], "name": name, "group": self.group, "job_type": self.config.task, "config": config}
        options["tags"] = [*self.plan.identity.get("techniques", ()), *["ensemble"] * (ensemble.size > 1)] or (
            ["baseline"] if self.plan.data else []
        )
        points = runs.read(trained_in.curves).get("points", []) if trained_in else []
        rows = state.get("rows")
        tracker = Tracker()
        if trained_in and rows is None:  # Each earlier row of scores published something.
            rows = len(points) + len(state["published"]) if state["published"] else 0
        try:
            with tracked(
                self.request,
                self.store.folder.path,
                rows,
                was_started,
                self.is_in_sweep,
                allow_val_change=True,
                **options,
            ) as tracker:
                if trained_in:
                    tracker.follow(points)
                yield tracker
        finally:
            published = state["published"] if tracker.id in ("", state["id"]) else []
            # After a failure, rows that may not have arrived are sent again.
            reached = tracker.rows if tracker.is_whole else state.get("rows")
            self._update(id=tracker.id or state["id"], published=published, rows=reached)
        if tracker.is_whole:
            self._update(published=sorted({*published, *self._wanted()}))

    def add_scores(self, tracker: Tracker, method: Method, device: torch.device) -> None:
        if not tracker.is_on:
            return
        results = runs.read(self.store.path(self.plan.ensemble))
        costs = {key: results[key] for key in ("parameters", "training_seconds") if results.get(key) is not None}
        validation = final_validation(runs.read(self.store.folder.curves))  # What an agent's search goes by.
        costs |= {name: value for name, value in validation.items() if name.endswith("psnr")}
        tracker.send(lambda run: run.summary.update(costs))
        for benchmark in self.plan.benchmarks:
            scores = self.store.lookup(benchmark, self.plan.ensemble)
            # Under another name, so that no panel can mix part of a benchmark with the whole.
            prefix = (
                benchmark.name if len(benchmark.samples) == benchmark.published_count else f"{benchmark.name}_partial"
            )
            values = {
                f"{prefix}/{key}": scores[key]
                for key in (*SCORES, *scores.get("metrics", ()), "count", "seconds_per_frame", "error")
                if key in scores
            }
            values |= {f"{prefix}/psnr, {name}": each["psnr"] for name, each in scores.get("splits", {}).items()}
            values |= {f"{prefix}/blend_{key}": value for key, value in scores.get("blend", {}).items()}
            shown: dict[str, list[tuple[np.ndarray, str]]] = {}
            # A program exported for one size takes no other, and its scores are worth sending without pictures.
            with contextlib.suppress(RuntimeError, AssertionError, InputError):
                for sample in benchmark.samples[: _PICTURE_SAMPLES if "psnr" in scores else 0]:
                    triplet = _centre(to_floats(sample.load())).to(device)
                    prediction = self.plan.ensemble.predict(*at_time(method, triplet[:1], triplet[2:], sample.t))[0]
                    for name, pixels in pictures.describe(prediction, triplet, method).items():
                        shown.setdefault(f"{prefix}_pictures/{name}", []).append((pixels, sample.name))
            values["step"] = self.plan.identity.get("steps", 0)
            tracker.send(partial(tracker.add_row, values=values, pictures=shown))
        if "model" in self._wanted():
            tracker.send(
                lambda run: run.log_artifact(str(self.store.folder.model), f"model-{self.plan.id}", type="model")
            )


def _centre(triplet: torch.Tensor) -> torch.Tensor:
    top, left = (max(size - _PICTURE_SIDE, 0) // 2 for size in triplet.shape[2:])
    return triplet[:, :, top : top + _PICTURE_SIDE, left : left + _PICTURE_SIDE]
