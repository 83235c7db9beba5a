"""An experiment: a checked config, with its components found and its data open."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sepconv_lab.config.schema import Config
from sepconv_lab.data.benchmarks.samples import Benchmark
from sepconv_lab.data.triplets import TrainingData
from sepconv_lab.evaluation.extra_metric import ExtraMetric
from sepconv_lab.evaluation.store import ScoreStore
from sepconv_lab.experiment.components import ComponentSpec
from sepconv_lab.experiment.methods import MethodSpec
from sepconv_lab.experiment.training import TrainingSpec
from sepconv_lab.inference.devices import Precision
from sepconv_lab.inference.ensemble import SIZES, Ensemble
from sepconv_lab.runs.folder import RunFolder
from sepconv_lab.training.settings import MotionCurriculum
from sepconv_lab.utils import storage, user_code


@dataclass(frozen=True)
class Experiment:
    """It knows nothing of what `run_root` holds. `jobs.store` finds its run."""

    config: Config
    identity: dict[str, Any]  # All that decides its model.
    name: str
    precision: Precision
    scoring_precision: Precision
    benchmarks: list[Benchmark]
    metrics: dict[str, ExtraMetric]
    techniques: dict[str, ComponentSpec]  # All that are declared, on or off.

    # With task=train.
    data: TrainingData | None = None
    spec: TrainingSpec | None = None
    weights_from: "Experiment | None" = None  # Another, if this one differs from it only in how it is scored.

    # With task=evaluate.
    scored: MethodSpec | None = None

    @property
    def id(self) -> str:
        return storage.digest(self.identity)[:12]

    @property
    def training(self) -> TrainingSpec:
        assert self.spec is not None, "only task=train has one"
        return self.spec

    @property
    def users_files(self) -> list[Path]:
        """The Python files of the user's own that its training runs."""
        if self.spec is None:
            return []
        files = [path for component in self.spec.components for path in component.files]
        return list(dict.fromkeys([*files, *user_code.files_of_target(self.config.data.target)]))

    @property
    def is_customised(self) -> bool:
        """Whether its training has anything that our own tests cannot have tried."""
        config = self.config
        spec = self.training
        unusual = [spec.init, spec.callbacks, spec.loggers, spec.loss.settings, spec.scheduler, spec.augmentation]
        unusual_keys = [config.freeze, config.optimizer.others, config.trainer.others.get("deterministic")]
        is_ours = all(target.startswith("sepconv_lab.") for target in (config.data.target, config.loss["_target_"]))
        return spec.has_users_code or not is_ours or any(unusual) or any(unusual_keys)

    def on_one_device(self) -> "Experiment":
        """Returns it for a short training of this process alone, which is not limited in time or profiled."""
        alone = {"devices": 1, "num_nodes": 1, "max_time": None, "profiler": None}
        trainer = self.config.trainer.model_copy(update=alone)
        return dataclasses.replace(self, config=self.config.model_copy(update={"trainer": trainer}))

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

    def store_in(self, folder: RunFolder, accepted: str | None = None) -> ScoreStore:
        return ScoreStore(
            folder,
            self.ensemble,
            self.ensembles,
            self.metrics,
            needs_splits=self.config.split_scores,
            needs_images=self.config.save_predictions == "images",
            precision=self.scoring_precision,
            runs_precision=self.precision,
            accepted=accepted,
        )
