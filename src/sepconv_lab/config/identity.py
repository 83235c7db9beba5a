"""What makes a training the run that it is: everything that affects its weights, and nothing else."""

import dataclasses
import re
from typing import Any

from sepconv_lab.checkpoints.model_files import model_digest
from sepconv_lab.config.components import ComponentSpec
from sepconv_lab.config.files import read_yaml, resource_root
from sepconv_lab.config.schema import Config
from sepconv_lab.config.training import TrainingSpec, waits_for_validation
from sepconv_lab.data import synthetic
from sepconv_lab.data.triplets import TrainingData
from sepconv_lab.errors import InputError
from sepconv_lab.inference.devices import Precision
from sepconv_lab.nn.technique import Technique, built_in_techniques
from sepconv_lab.training.settings import Sampling

# Where and how fast a run trains changes its weights by rounding alone, so a run may move between machines.
_NEUTRAL_TRAINER_ARGUMENTS = {
    "accelerator", "accumulate_grad_batches", "benchmark", "callbacks", "detect_anomaly", "deterministic", "devices",
    "enable_model_summary", "enable_progress_bar", "inference_mode", "limit_val_batches", "log_every_n_steps", "logger",
    "max_time", "num_nodes", "num_sanity_val_steps", "profiler", "strategy", "val_check_interval",
}  # fmt: skip
_WATCHING_CALLBACKS = ("Monitor", "ModelCheckpoint", "ModelSummary", "ProgressBar")  # Ends of Lightning's own names.


def training_identity(config: Config, spec: TrainingSpec, data: TrainingData, precision: Precision) -> dict[str, Any]:
    """A setting enters only when it is in use, so that adding one changes no existing run's hash."""
    steps = config.trainer.max_steps
    if config.trainer.max_epochs:
        if data.train.count is None:
            raise InputError("generated data has no epochs: use trainer.max_steps")
        steps = -(-config.trainer.max_epochs * data.train.count // config.batch_size)
    architecture, techniques = spec.architecture, spec.build_techniques()
    spec.model_config(list(techniques.values())).adapted()  # Refuses a technique that does not apply.
    schedule = config.optimizer.model_dump(
        mode="json", exclude_defaults=True, exclude={*config.optimizer.others, *config.optimizer.unused}
    )
    if spec.scheduler:
        schedule["schedule"] = spec.scheduler.named_identity
    identity: dict[str, Any] = {
        "task": "train",
        "techniques": list(techniques),
        "model": {key: value for key, value in architecture.offered.items() if value is not None},
        "data": {"name": config.data_name, "fingerprint": data.fingerprint},
        "crop": config.crop,
        "batch_size": config.batch_size,
        "steps": steps,
        "optimizer": schedule | spec.optimizer.identity | {"name": spec.optimizer.target.__name__.lower()},
        "trainer": _trainer(config, spec.callbacks),
        "precision": precision,
        "seed": config.seed,
    }
    if config.architecture != read_yaml(resource_root() / "conf/architecture/sepconv.yaml"):
        identity["architecture"] = {"name": architecture.name, **architecture.identity}
    for flag, technique in techniques.items():
        if settings := _technique(spec.techniques[flag], technique, spec):
            identity[flag] = settings
    # However short a run is, it meets its own data.
    if warm_up_steps := 0 if config.trainer.overfit_batches else min(config.warm_up.steps, steps // 2):
        identity["warm_up"] = dataclasses.asdict(config.warm_up) | {"steps": warm_up_steps, "scenes": synthetic.VERSION}
    unused = set() if config.sampling.generated_share else {"generated_motion"}
    changed = dataclasses.asdict(config.sampling).items() - dataclasses.asdict(Sampling()).items()
    if sampling := {key: value for key, value in sorted(changed) if key not in unused}:
        identity["sampling"] = sampling | ({} if unused else {"scenes": synthetic.VERSION})
    if config.crop_schedule:
        identity["crop_schedule"] = list(map(dataclasses.asdict, config.crop_schedule))
    if spec.loss.named_identity != "l1":
        identity["loss"] = spec.loss.named_identity
    if spec.augmentation:
        identity["augmentation"] = spec.augmentation.named_identity
    if config.ema_decay:
        identity["ema"] = config.ema_decay
    if config.keep_best:
        identity["keep_best"] = True
    if config.keep_best or waits_for_validation(spec.scheduler):  # Validation then decides the weights.
        identity["trainer"]["val_check_interval"] = config.trainer.val_check_interval
        identity["validation"] = {
            "data": (data.validation_fingerprint or data.fingerprint)[:16],
            "samples": {"frames": config.validation_frames} if config.validation_frames else config.validation_crops,
            "limit": config.trainer.others.get("limit_val_batches"),
        }
    if spec.init:
        identity["init"] = model_digest(spec.init)[:16]
    if config.freeze:
        identity["freeze"] = sorted(set(config.freeze))
    return identity


def _technique(component: ComponentSpec, technique: Technique, spec: TrainingSpec) -> dict[str, Any]:
    settings = component.identity if (own := technique.identity()) is None else own | component.code
    takes_estimator = spec.estimator and technique.takes("estimator")
    return settings | ({"estimator": spec.estimator.identity} if spec.estimator and takes_estimator else {})


def _trainer(config: Config, callbacks: list[ComponentSpec]) -> dict[str, Any]:
    given = config.trainer.others.items()
    identity = {name: value for name, value in given if name not in _NEUTRAL_TRAINER_ARGUMENTS and value is not None}
    if config.trainer.overfit_batches:
        identity["overfit_batches"] = config.trainer.overfit_batches
    acting = [each for each in callbacks if each.files or not each.target.__name__.endswith(_WATCHING_CALLBACKS)]
    if acting:  # They may act on a validation, so its timing now matters.
        identity["callbacks"] = [each.named_identity for each in acting]
        identity["val_check_interval"] = config.trainer.val_check_interval
    return identity


def training_name(identity: dict[str, Any]) -> str:
    """Only characters that Hydra's grammar and every shell accept, so that a printed path can be pasted."""
    techniques, ladder = identity["techniques"], [each.name for each in built_in_techniques() if each.changes_weights()]
    if techniques == ladder[: len(techniques)]:
        row = techniques[-1] if techniques else "baseline"
    else:
        row = "only_" + ".".join(techniques)
    if "architecture" in identity:
        row = f"{identity['architecture']['name']}.{row}"
    size = "".join(f"{key[0]}{identity['model'][key]}" for key in ("width", "kernel_size") if key in identity["model"])
    pieces = row[:150], identity["data"]["name"][:40], size, f"seed{identity['seed']}"
    return "-".join(re.sub(r"[^A-Za-z0-9_.]+", "_", each) for each in pieces if each)
