"""What a job puts in W&B. Each ensemble of a run has one W&B run, which later attempts continue."""

import contextlib
import logging
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from pydantic_core import to_jsonable_python

from sepconv_lab import runs
from sepconv_lab.data.benchmarks.catalogue import NAMES
from sepconv_lab.data.benchmarks.samples import Benchmark
from sepconv_lab.data.triplets import to_floats
from sepconv_lab.evaluation import pictures
from sepconv_lab.evaluation.store import ScoreStore
from sepconv_lab.experiment.definition import Experiment
from sepconv_lab.inference.any_time import at_time
from sepconv_lab.inference.devices import inference
from sepconv_lab.inference.ensemble import Method
from sepconv_lab.runs import migrations
from sepconv_lab.runs.folder import came_apart, final_validation, is_plateaued
from sepconv_lab.runs.tracking import account, content, privacy
from sepconv_lab.runs.tracking.tracker import Pictures, Tracker, set_offline_logs_aside, tracked
from sepconv_lab.utils.errors import InputError

_PICTURE_SAMPLES = 2
_PICTURE_SIDE = 256

logger = logging.getLogger(__name__)


class Publisher:
    def __init__(self, experiment: Experiment, store: ScoreStore, group: str | None, is_in_sweep: bool = False) -> None:
        self.experiment = experiment
        self.config = experiment.config
        self.store = store
        self.request = self.config.wandb.request
        self.group = self.config.wandb.chosen_group or group
        self.is_in_sweep = is_in_sweep
        self.ensemble_key = f"{experiment.ensemble.size}-{experiment.ensemble.reduction}"
        self.key = f"{self.ensemble_key} {self.request.destination}"
        self.trial = account.agents_trial()
        if self.trial:  # It is a W&B run of its own, even where it repeats an earlier one.
            self.key += f" {self.trial}"
        self.aliases = {}  # Of the benchmarks whose names and frames stay on this machine.
        for benchmark in experiment.benchmarks:
            if benchmark.folder and not self.request.logs_private:
                self.aliases[benchmark.name] = privacy.alias(benchmark.fingerprint)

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
        uploads = {"model"} if self.config.wandb.log_model and self.experiment.data else set()
        metrics = ["", *(f" {metric.identity}" for metric in self.experiment.metrics.values())]
        metrics += [" splits"] * self.config.split_scores + [" private"] * self.request.logs_private
        return {
            "curves",
            *uploads,
            *(each.fingerprint + metric for each in self.experiment.benchmarks for metric in metrics),
        }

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
            return account.choose_mode(self.request) == "online" and account.has_run(self.request, state["id"]) is False
        return False

    @contextlib.contextmanager
    def open(self, trained_in: runs.RunFolder | None) -> Iterator[Tracker]:
        """A run that is trained already still gets its curves, from the folder in which it was."""
        if self.request.known_mode == "disabled":
            yield Tracker()
            return
        folder = self.store.folder.path
        was_started = bool(self._state())
        record = runs.read(self.store.folder.record)
        ensemble = self.experiment.ensemble.size, self.experiment.ensemble.reduction
        new_id = self.trial or content.run_id(record, ensemble)
        state = self._state() or {"id": new_id, "published": [], "rows": 0}
        if state.get("rows") is None:
            # An attempt was killed, and W&B's last rows with it. Online, the server says how many it has.
            set_offline_logs_aside(folder, state["id"])
            state |= {"published": [], "rows": 0}
        self._update(**state | {"rows": None})  # Unknown from now on, should this process be killed.
        for name, alias in self.aliases.items():
            logger.info(
                "W&B knows the benchmark %s as %s. For its name and pictures, add wandb.log_private=true.", name, alias
            )

        names = None if self.request.logs_private else dict(zip(NAMES, NAMES, strict=True)) | self.aliases
        tracker = Tracker()
        options = content.description(record, ensemble)
        options.update(id=state["id"], group=self.group)
        options["config"] = self._config() | options["config"]
        try:
            with tracked(
                self.request, folder, state["rows"], names, was_started, self.is_in_sweep, **options
            ) as tracker:
                if trained_in:
                    tracker.follow(runs.read(trained_in.curves).get("points", []))
                yield tracker
        finally:
            published = state["published"] if tracker.id in ("", state["id"]) else []
            # After a failure, rows that may not have arrived are sent again.
            reached = tracker.rows if tracker.is_whole else state["rows"]
            self._update(id=tracker.id or state["id"], published=published, rows=reached)
        if tracker.is_whole:
            self._update(published=sorted({*published, *self._wanted()}))

    def _config(self) -> dict[str, Any]:
        experiment = self.experiment
        if self.request.logs_private:
            config = self.config.model_dump(mode="json")
        else:
            config = to_jsonable_python(privacy.without_paths(self.config.model_dump()))
            config["benchmarks"] = [
                self.aliases.get(benchmark.name, benchmark.name) for benchmark in experiment.benchmarks
            ]
        config["precision"] = experiment.precision
        config["ensemble"]["size"] = experiment.ensemble.size
        for flag, technique in experiment.techniques.items():
            if technique.target.members > 1:
                config["techniques"][flag] = experiment.ensemble.size > 1
        return config

    def add_scores(self, tracker: Tracker, method: Method, device: torch.device) -> None:
        if not tracker.is_on:
            return
        results = runs.read(self.store.path(self.experiment.ensemble))
        curves = runs.read(self.store.folder.curves)
        summary = content.summary(results, final_validation(curves))
        tracker.send(lambda run: run.summary.update(summary))
        tracker.mark(plateaued=is_plateaued(curves), came_apart=came_apart(curves))

        for benchmark in self.experiment.benchmarks:
            scores = self.store.lookup(benchmark, self.experiment.ensemble)
            name = self.aliases.get(benchmark.name, benchmark.name)
            prefix = content.score_prefix(name, len(benchmark.samples) == benchmark.published_count)
            values = content.score_row(prefix, scores, self.experiment.identity.get("steps", 0))
            shown = {}
            if "psnr" in scores and benchmark.name not in self.aliases:
                made = self._pictures(benchmark, method, device)
                shown = {f"{prefix}_pictures/{name}": each for name, each in made.items()}
            tracker.send(partial(tracker.add_row, values=values, pictures=shown))
        if "model" in self._wanted():
            model = str(self.store.folder.model)
            tracker.send(lambda run: run.log_artifact(model, f"model-{self.experiment.id}", type="model"))

    def _pictures(self, benchmark: Benchmark, method: Method, device: torch.device) -> Pictures:
        shown: dict[str, list[tuple[np.ndarray, str]]] = {}
        # A program exported for one size takes no other, and its scores are worth sending without pictures.
        precision = inference(device, self.experiment.scoring_precision)
        with contextlib.suppress(RuntimeError, AssertionError, InputError), precision:
            for sample in benchmark.samples[:_PICTURE_SAMPLES]:
                triplet = _centre(to_floats(sample.load())).to(device)
                prediction = self.experiment.ensemble.predict(*at_time(method, triplet[:1], triplet[2:], sample.t))[0]
                for name, pixels in pictures.describe(prediction, triplet, method).items():
                    shown.setdefault(name, []).append((pixels, sample.name))
        return shown


def _centre(triplet: torch.Tensor) -> torch.Tensor:
    top, left = (max(size - _PICTURE_SIDE, 0) // 2 for size in triplet.shape[2:])
    return triplet[:, :, top : top + _PICTURE_SIDE, left : left + _PICTURE_SIDE]
