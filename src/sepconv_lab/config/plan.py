"""A job whose config has been checked, whose data is open, and which knows what run it is."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sepconv_lab.config.components import ComponentSpec
from sepconv_lab.config.methods import MethodSpec
from sepconv_lab.config.schema import Config
from sepconv_lab.config.training import TrainingSpec
from sepconv_lab.data.benchmarks.samples import Benchmark
from sepconv_lab.data.triplets import TrainingData
from sepconv_lab.evaluation.extra_metric import ExtraMetric
from sepconv_lab.evaluation.store import ScoreStore
from sepconv_lab.inference.devices import Precision
from sepconv_lab.inference.ensemble import SIZES, Ensemble
from sepconv_lab.runs.folder import RunFolder, find_folder, read
from sepconv_lab.runs.probes import Probe
from sepconv_lab.training.settings import MotionCurriculum
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError


@dataclass(frozen=True)
class Plan:
    config: Config
    identity: dict[str, Any]
    name: str
    precision: Precision
    scoring_precision: Precision
    benchmarks: list[Benchmark]
    metrics: dict[str, ExtraMetric]
    techniques: dict[str, ComponentSpec]  # All that are declared, on or off.

    # With task=train.
    data: TrainingData | None = None
    spec: TrainingSpec | None = None
    weights_from: "Plan | None" = None  # Another run, if this one differs from it only in how it is scored.

    # With task=evaluate.
    scored: MethodSpec | None = None

    named_folder: Path | None = None  # The run's folder, once that is settled. `from_run=` settles it.
    also: str | None = None  # The hash that it would have had, if its data or code has changed.

    # From `jobs.revisions`.
    probe: Probe | None = None  # If it had to be taken.
    why_revised: str | None = None
    has_new_code: bool = False  # It goes on under code that computes something else, with the user's consent.

    @property
    def id(self) -> str:
        return storage.digest(self.identity)[:12]

    @property
    def folder(self) -> RunFolder:
        if self.named_folder:
            return RunFolder(self.named_folder)
        return find_folder(self.config.run_root, self.id, self.name)

    @property
    def training(self) -> TrainingSpec:
        assert self.spec is not None, "only task=train has one"
        return self.spec

    @property
    def trained_plan(self) -> "Plan":
        """That of the run whose training gives this one its weights."""
        return self.weights_from or self

    @property
    def needs_weights(self) -> bool:
        if self.spec is None:
            return False
        return self.config.fresh or not self.folder.model.exists() or self.has_outdated_weights

    @property
    def has_outdated_weights(self) -> bool:
        """Whether it took them from another training than `weights_from`'s, so that the two rows are no pair."""
        if not self.weights_from:
            return False
        try:
            borrowed = read(self.folder.record).get("weights_from")
        except InputError:  # A damaged record is made again.
            return False
        source = self.weights_from
        if borrowed is None:
            return False
        if source.folder.model.exists():
            return borrowed["model"] != storage.file_digest(source.folder.model)
        return borrowed["run"] != source.id

    @property
    def steps(self) -> int:
        return self.identity["steps"]

    @property
    def curriculum(self) -> MotionCurriculum:
        steps = self.identity.get("warm_up", {}).get("steps", 0)
        return dataclasses.replace(self.config.warm_up, steps=steps)

    @property
    def uses_estimator(self) -> bool:
        if self.spec:
            return self.spec.estimator is not None
        return "estimator" in self.identity["method"]

    @property
    def validation_set(self) -> dict[str, Any] | None:
        """All that decides the samples by which a search ranks this run. None if it does not validate."""
        config = self.config
        overfit_batches = config.trainer.overfit_batches
        limit = config.trainer.others.get("limit_val_batches")
        if self.data is None or limit == 0:
            return None
        if overfit_batches:
            content = self.data.fingerprint
        elif self.data.validation:
            content = self.data.validation_fingerprint or self.data.fingerprint
        else:
            return None

        found = {"data": content[:16], "trainer.overfit_batches": overfit_batches, "trainer.limit_val_batches": limit}
        if config.validation_frames:
            return found | {"validation_frames": config.validation_frames}
        if not config.validation_crops:
            return None
        cutter = None
        if self.training.estimator or self.training.architecture.target.cuts_its_own_crops():
            cutter = self.identity.get("architecture", {}).get("name", "sepconv")
        return found | {"validation_crops": config.validation_crops, "crop": config.crop, "architecture": cutter}

    @property
    def ensemble(self) -> Ensemble:
        members = 1
        for flag, technique in self.techniques.items():
            if self.config.techniques[flag]:
                members = max(members, technique.target.members)
        return Ensemble(self.config.ensemble.size or members, self.config.ensemble.reduction)

    @property
    def ensembles(self) -> list[Ensemble]:
        """All that this job scores. The plain prediction is every ensemble's first member, so it costs nothing."""
        ensembles = {Ensemble(), self.ensemble}
        for size in SIZES:
            if self.config.ensemble.every_size and size <= self.ensemble.size:
                ensembles |= {Ensemble(size, "mean"), Ensemble(size, "median")}
        return sorted(ensembles)

    @property
    def store(self) -> ScoreStore:
        saves_images = self.config.save_predictions == "images"
        wishes = self.metrics, self.config.split_scores, saves_images, self.scoring_precision
        return ScoreStore(self.folder, self.ensemble, self.ensembles, *wishes, self.precision)

    @property
    def results(self) -> Path:
        return self.store.path(self.ensemble)
