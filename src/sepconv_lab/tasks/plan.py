"""Checks everything that a job needs, and works out which run it is, before anything is trained or written."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import torch

from sepconv_lab import storage
from sepconv_lab.config.components import ComponentSpec, resolve_component
from sepconv_lab.config.identity import training_identity, training_name
from sepconv_lab.config.methods import MethodSpec, open_method
from sepconv_lab.config.parsing import unknown_key
from sepconv_lab.config.saved_runs import named_run
from sepconv_lab.config.schema import Config
from sepconv_lab.config.training import (
    TrainingSpec,
    data_key,
    open_architecture,
    open_data,
    open_techniques,
    resolve_training,
)
from sepconv_lab.data.benchmarks import open_benchmarks
from sepconv_lab.data.samples import Benchmark
from sepconv_lab.data.triplets import TrainingData
from sepconv_lab.errors import InputError
from sepconv_lab.evaluation.scoring import ExtraMetric
from sepconv_lab.inference.devices import Precision, choose_precision
from sepconv_lab.inference.ensemble import SIZES, Ensemble
from sepconv_lab.limits import MAX_PASS_PIXELS, MAX_VALIDATION_PIXELS
from sepconv_lab.ops.separable.backends import choose_backend
from sepconv_lab.report.kinds import table_kinds
from sepconv_lab.runs.folder import RunFolder, find_folder
from sepconv_lab.tasks.launch import devices_per_node, own_device
from sepconv_lab.training.settings import MotionCurriculum
from sepconv_lab.training.stream import check_maps


@dataclass(frozen=True)
class Plan:
    config: Config
    identity: dict[str, Any]
    name: str
    precision: Precision
    benchmarks: list[Benchmark]
    metrics: dict[str, ExtraMetric]
    techniques: dict[str, ComponentSpec]  # All that are declared, on or off.
    data: TrainingData | None = None
    spec: TrainingSpec | None = None
    scored: MethodSpec | None = None
    named_folder: Path | None = None  # That of `from_run=`, if this job is that run.
    also: str | None = None  # The hash that it would have had, if its data or code has changed.

    @property
    def training(self) -> TrainingSpec:
        assert self.spec is not None, "only task=train has one"
        return self.spec

    @property
    def steps(self) -> int:
        return self.identity["steps"]

    @property
    def passes(self) -> int:
        """The parts into which each batch is split."""
        return _passes(self.config)

    @property
    def curriculum(self) -> MotionCurriculum:
        return dataclasses.replace(self.config.warm_up, steps=self.identity.get("warm_up", {}).get("steps", 0))

    @property
    def validation_set(self) -> dict[str, Any] | None:
        """All that decides the samples by which a search ranks this run. None if it does not validate."""
        config, data, overfit = self.config, self.data, self.config.trainer.overfit_batches
        limit = config.trainer.others.get("limit_val_batches")
        if not data or not (data.validation or overfit) or limit == 0:
            return None
        content = data.fingerprint if overfit else data.validation_fingerprint or data.fingerprint
        found = {"data": content[:16], "trainer.overfit_batches": overfit, "trainer.limit_val_batches": limit}
        if config.validation_frames:
            return found | {"validation_frames": config.validation_frames}
        architecture = self.identity.get("architecture", {}).get("name", "sepconv")
        cuts_its_own = self.training.estimator or self.training.architecture.target.cuts_its_own_crops()
        crops = {"validation_crops": config.validation_crops, "crop": config.crop}
        return (
            found | crops | {"architecture": architecture if cuts_its_own else None}
            if config.validation_crops
            else None
        )

    @property
    def uses_estimator(self) -> bool:
        return bool(self.spec.estimator if self.spec else "estimator" in self.identity["method"])

    @property
    def id(self) -> str:
        return storage.digest(self.identity)[:12]

    @property
    def folder(self) -> RunFolder:
        return (
            RunFolder(self.named_folder) if self.named_folder else find_folder(self.config.run_root, self.id, self.name)
        )

    @property
    def results(self) -> Path:
        return self.folder.results(self.ensemble.size, self.ensemble.reduction)

    @property
    def ensemble(self) -> Ensemble:
        settings = self.config.ensemble
        members = max(
            component.target.members if self.config.techniques[flag] else 1
            for flag, component in self.techniques.items()
        )
        return Ensemble(settings.size or members, settings.reduction)

    @property
    def ensembles(self) -> list[Ensemble]:
        """All that this job scores. The plain prediction is every ensemble's first member, so it costs nothing."""
        sizes = [size for size in SIZES if size <= self.ensemble.size and self.config.ensemble.every_size]
        return sorted(
            {
                Ensemble(),
                self.ensemble,
                *(Ensemble(size, "mean") for size in sizes),
                *(Ensemble(size, "median") for size in sizes),
            }
        )


def make_plan(config: Config, opened: dict[Any, Any] | None = None, on_this_machine: bool = True) -> Plan:
    """`opened` lets a sweep's jobs share their data. A cluster's login node cannot check for the job's hardware."""
    opened = {} if opened is None else opened

    def once(key: Hashable, function: Callable[[], Any]) -> Any:
        if key not in opened:
            opened[key] = function()
        return opened[key]

    device = own_device(config.trainer) if on_this_machine else torch.device("cuda")
    asked = config.precision or ("tf32" if config.task == "train" else "float32")
    precision = choose_precision(asked, device) if on_this_machine else "bfloat16" if asked == "auto" else asked
    if on_this_machine and config.backend != "auto":
        choose_backend(config.backend, device.type)
    if config.run_root.exists() and not config.run_root.is_dir():
        raise InputError(f"run_root is not a folder: {config.run_root}")
    if config.table not in (None, *table_kinds()):
        raise InputError(f"table={config.table}: choose from {', '.join(table_kinds())}")
    names = tuple(config.benchmarks)
    benchmarks = once((names, config.data_root), lambda: open_benchmarks(names, config.data_root))
    metrics = {name: _open_metric(config, name) for name in config.metrics}
    techniques = open_techniques(config)
    if config.save_predictions == "middlebury":
        from sepconv_lab.evaluation.submission import find_hidden_scenes

        find_hidden_scenes(config.data_root)
    if config.task == "evaluate":
        open_architecture(config)  # A checkpoint may need the code that this names.
        scored = open_method(config)
        identity = {"task": "evaluate", "method": scored.identity, "precision": precision}
        name = "evaluate-" + re.sub(r"[^A-Za-z0-9_.-]+", "_", scored.label)[:60]
        return _continuing(Plan(config, identity, name, precision, benchmarks, metrics, techniques, scored=scored))
    spec = resolve_training(config, techniques)
    _check_trainer(config, on_this_machine)
    data = once(data_key(config), lambda: open_data(config))
    identity = training_identity(config, spec, data, precision)
    plan = Plan(config, identity, training_name(identity), precision, benchmarks, metrics, techniques, data, spec)
    if "validation" in identity and not plan.validation_set:
        key = "keep_best=true" if config.keep_best else "optimizer.schedule"
        raise InputError(f"{key} needs a validation score: set validation_crops, and give the data a validation_share")
    if data.maps:
        check_maps(spec.model_config(list(spec.build_techniques().values())).adapted()[0], config.sampling)
    if config.precision is None and not config.fresh and not plan.folder.record.exists():
        # A run that began in float32, on a CPU or in an earlier release, goes on in it.
        earlier = dataclasses.replace(plan, identity=identity | {"precision": "float32"}, precision="float32")
        plan = earlier if earlier.folder.record.exists() else plan
    return _continuing(plan)


def _continuing(plan: Plan) -> Plan:
    if (identity := named_run(plan.config, plan.identity)) is None:
        return plan
    also = None if storage.digest(identity) == storage.digest(plan.identity) else plan.id
    return dataclasses.replace(plan, identity=identity, named_folder=plan.config.from_run, also=also)


def _passes(config: Config) -> int:
    return devices_per_node(config.trainer) * config.trainer.num_nodes * config.trainer.accumulate_grad_batches


@runtime_checkable
class _HasIdentity(Protocol):
    def identity(self) -> Any: ...


def _open_metric(config: Config, name: str) -> ExtraMetric:
    component = resolve_component(config, name, config.value(name), inputs=2)
    score = component.callable()
    rises = getattr(score, "higher_is_better", getattr(component.target, "higher_is_better", None))
    identity = score.identity() if isinstance(score, _HasIdentity) else component.identity
    metric = ExtraMetric(score, storage.digest([component.name, identity, component.code])[:16], rises is not False)
    if component.files:
        with component.explained():
            metric(*torch.randint(256, (2, 1, 3, 64, 64), generator=torch.Generator().manual_seed(0)).float())
    return metric


def _check_trainer(config: Config, on_this_machine: bool) -> None:
    trainer = config.trainer
    if trainer.model_extra:  # Only then is Lightning needed, which takes seconds to import.
        import pytorch_lightning as pl

        from sepconv_lab.training.trainer import make_trainer

        for name in set(trainer.model_extra) - set(inspect.signature(pl.Trainer).parameters):
            raise InputError(unknown_key(f"trainer.{name}"))
        plain = {name: value for name, value in trainer.others.items() if name not in ("callbacks", "logger")}
        make_trainer(plain, accelerator="cpu")
    count = devices_per_node(trainer)
    for local_rank in range(count if on_this_machine else 0):
        if own_device(trainer, local_rank).type == "mps" and local_rank:
            raise InputError("a Mac has one GPU: use trainer.devices=1, or trainer.accelerator=cpu")
    passes = _passes(config)
    for size, crop in [
        (config.batch_size, config.crop),
        *((each.batch_size, each.crop) for each in config.crop_schedule),
    ]:
        if size % passes:
            raise InputError(f"batch_size={size} does not divide among {passes} devices or accumulated steps")
        if size // passes * crop**2 > MAX_PASS_PIXELS:
            raise InputError(
                f"batch_size={size} of crop={crop} is past the limit of {MAX_PASS_PIXELS:,} pixels in one pass: "
                "lower either, or raise trainer.accumulate_grad_batches"
            )
    if config.validation_crops * config.crop**2 > MAX_VALIDATION_PIXELS:
        raise InputError(
            f"validation_crops={config.validation_crops} of crop={config.crop} is past the limit of "
            f"{MAX_VALIDATION_PIXELS:,} pixels: use at most {MAX_VALIDATION_PIXELS // config.crop**2:,}"
        )
