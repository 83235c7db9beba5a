"""Checks everything that a job needs, and works out which run it is, before anything is trained or written."""

import inspect
import re
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sepconv_lab import storage
from sepconv_lab.data import synthetic
from sepconv_lab.data.benchmarks import Benchmark, open_benchmark
from sepconv_lab.data.triplets import TrainingData
from sepconv_lab.errors import InputError
from sepconv_lab.experiments.cluster import devices_per_node, own_device
from sepconv_lab.experiments.methods import Scored, open_estimator, open_method
from sepconv_lab.experiments.schema import Config, SyntheticData, VideoData, VimeoData, unknown_key
from sepconv_lab.models.ensemble import SIZES, Ensemble
from sepconv_lab.models.hardware import Precision, choose_precision
from sepconv_lab.models.vgg import load_vgg_weights, vgg_digest
from sepconv_lab.ops.separable.backends import choose_backend
from sepconv_lab.runs import RunFolder

# Where and how fast a run trains changes its weights by rounding alone, so a run may move between machines.
_NEUTRAL_TRAINER_ARGUMENTS = {
    "accelerator", "accumulate_grad_batches", "benchmark", "detect_anomaly", "deterministic", "devices",
    "enable_model_summary", "enable_progress_bar", "inference_mode", "limit_val_batches", "log_every_n_steps",
    "max_time", "num_nodes", "num_sanity_val_steps", "profiler", "strategy", "val_check_interval",
}  # fmt: skip
_TRAINED_TECHNIQUES = ("delayed_padding", "input_norm", "network", "kernel_norm", "contextual", "motion_prior")


@dataclass(frozen=True)
class Plan:
    config: Config
    identity: dict[str, Any]  # Everything that affects the weights, and nothing else.
    name: str
    precision: Precision
    benchmarks: list[Benchmark]
    data: TrainingData | None = None
    vgg_weights: dict[str, Tensor] | None = None
    scored: Scored | None = None

    @property
    def id(self) -> str:
        return storage.digest(self.identity)[:12]

    @property
    def folder(self) -> RunFolder:
        """Found by its hash, since the same checkpoint can come under many names."""
        existing = sorted(self.config.run_root.glob(f"*-{self.id}"))
        return RunFolder(existing[0] if existing else self.config.run_root / f"{self.name}-{self.id}")

    @property
    def ensemble(self) -> Ensemble:
        settings = self.config.ensemble
        return Ensemble(settings.size or (8 if self.config.techniques.ensemble else 1), settings.reduction)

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

    def once(function: Any, *arguments: Any) -> Any:
        if (function, arguments) not in opened:
            opened[function, arguments] = function(*arguments)
        return opened[function, arguments]

    device = own_device(config.trainer) if on_this_machine else torch.device("cuda")
    if on_this_machine:
        precision = choose_precision(config.precision, device)
    else:
        precision = "bfloat16" if config.precision == "auto" else config.precision
    if on_this_machine and config.backend != "auto":
        choose_backend(config.backend, device.type)
    if config.run_root.exists() and not config.run_root.is_dir():
        raise InputError(f"run_root is not a folder: {config.run_root}")
    benchmarks = [once(open_benchmark, name, config.data_root) for name in dict.fromkeys(config.benchmarks)]
    if config.save_predictions == "middlebury":
        from sepconv_lab.evaluation.submission import find_hidden_scenes

        find_hidden_scenes(config.data_root)
    if config.task == "evaluate":
        scored = open_method(config)
        identity = {"task": "evaluate", "method": scored.identity, "precision": precision}
        name = "evaluate-" + re.sub(r"[^A-Za-z0-9_.-]+", "_", scored.label)[:60]
        return Plan(config, identity, name, precision, benchmarks, scored=scored)
    _check_trainer(config, on_this_machine)
    vgg_weights = once(load_vgg_weights, config.vgg_weights) if config.techniques.contextual else None
    data = once(_open_data, config.data, config.crop)
    identity = _training_identity(config, data, vgg_weights, precision)
    return Plan(config, identity, _training_name(identity), precision, benchmarks, data, vgg_weights)


def _open_data(settings: SyntheticData | VideoData | VimeoData, crop: int) -> TrainingData:
    if isinstance(settings, SyntheticData):
        if settings.name == "staged":
            from sepconv_lab.data.staged import staged_data

            return staged_data(settings.max_motion)
        return synthetic.synthetic_data(settings.max_motion)
    if isinstance(settings, VimeoData):
        from sepconv_lab.data.vimeo import vimeo_data

        return vimeo_data(settings.root, crop, settings.validation_share)
    from sepconv_lab.data.videos import video_data

    if settings.short_side and crop > settings.short_side:
        raise InputError(
            f"crop={crop} is larger than the frames, which data.short_side reduces to {settings.short_side}"
        )
    return video_data(settings.root, crop, settings.short_side, settings.validation_share)


def _check_trainer(config: Config, on_this_machine: bool) -> None:
    trainer = config.trainer
    if trainer.model_extra:  # Only then is Lightning needed, which takes seconds to import.
        import pytorch_lightning as pl

        from sepconv_lab.training.fit import make_trainer

        for name in set(trainer.model_extra) - set(inspect.signature(pl.Trainer).parameters):
            raise InputError(unknown_key(f"trainer.{name}"))
        make_trainer(trainer.model_extra, accelerator="cpu")
    count = devices_per_node(trainer)
    for local_rank in range(count if on_this_machine else 0):
        if own_device(trainer, local_rank).type == "mps" and local_rank:
            raise InputError("a Mac has one GPU: use trainer.devices=1, or trainer.accelerator=cpu")
    shares = count * trainer.num_nodes * trainer.accumulate_grad_batches
    if config.batch_size % shares:
        raise InputError(f"batch_size={config.batch_size} does not divide among {shares} devices or accumulated steps")


def _training_identity(
    config: Config, data: TrainingData, vgg: dict[str, Tensor] | None, precision: Precision
) -> dict[str, Any]:
    """A setting enters only when it is in use, so that adding a technique changes no existing run's hash."""
    steps = config.trainer.max_steps
    if config.trainer.max_epochs:
        if data.train.count is None:
            raise InputError("generated data has no epochs: use trainer.max_steps")
        steps = -(-config.trainer.max_epochs * data.train.count // config.batch_size)
    extra = config.trainer.model_extra or {}
    identity = {
        "task": "train",
        "techniques": [name for name, on in config.techniques if on and name != "ensemble"],
        "model": config.model.model_dump(exclude={"input_norm_mode"}, exclude_none=True),
        "data": {"name": config.data.name, "fingerprint": data.fingerprint},
        "crop": config.crop,
        "batch_size": config.batch_size,
        "steps": steps,
        "optimizer": config.optimizer.model_dump(mode="json", exclude_defaults=True),
        "trainer": {
            name: value for name, value in extra.items() if name not in _NEUTRAL_TRAINER_ARGUMENTS and value is not None
        },
        "precision": precision,
        "seed": config.seed,
    }
    if config.techniques.input_norm:
        identity["input_norm"] = {"mode": config.model.input_norm_mode}
    if warm_up_steps := min(config.warm_up.steps, steps // 2):  # However short a run is, it meets its own data.
        identity["warm_up"] = config.warm_up.model_dump() | {"steps": warm_up_steps, "scenes": synthetic.VERSION}
    unused = set() if config.sampling.generated_share else {"generated_motion"}
    if sampling := config.sampling.model_dump(exclude_defaults=True, exclude=unused):
        identity["sampling"] = sampling | ({} if unused else {"scenes": synthetic.VERSION})
    if config.loss != "l1":
        identity["loss"] = config.loss
    if config.techniques.motion_prior:
        identity["motion_prior"] = {"estimator": open_estimator(config).identity}
    if vgg:
        identity["contextual"] = {"weight": config.contextual.weight, "vgg": vgg_digest(vgg)}
    return identity


def _training_name(identity: dict[str, Any]) -> str:
    """Only characters that Hydra's grammar and every shell accept, so that a printed path can be pasted."""
    techniques = identity["techniques"]
    if tuple(techniques) == _TRAINED_TECHNIQUES[: len(techniques)]:
        row = techniques[-1] if techniques else "baseline"
    else:
        row = "only_" + ".".join(techniques)
    size = "w{width}k{kernel_size}".format(**identity["model"])
    return f"{row}-{identity['data']['name']}-{size}-seed{identity['seed']}"
