"""What makes a training the run that it is: everything that affects its model, and nothing else.

A setting enters only when it is in use, so that adding one changes no existing run's hash.
"""

import dataclasses
import json
import math
import re
from typing import Any

from sepconv_lab.checkpoints.model_files import model_digest
from sepconv_lab.config.files import read_yaml, resource_root
from sepconv_lab.config.schema import Config
from sepconv_lab.data import synthetic
from sepconv_lab.data.triplets import TrainingData
from sepconv_lab.experiment.components import ComponentSpec
from sepconv_lab.experiment.training import TrainingSpec, waits_for_validation
from sepconv_lab.inference.devices import Precision
from sepconv_lab.nn.technique import Technique, built_in_techniques
from sepconv_lab.runs import migrations
from sepconv_lab.training.settings import Sampling
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.source import package_edits

Identity = dict[str, Any]

# Where and how fast a run trains changes its weights by rounding alone, so a run may move between machines.
_NEUTRAL_TRAINER_ARGUMENTS = {
    "accelerator", "accumulate_grad_batches", "benchmark", "callbacks", "detect_anomaly", "deterministic", "devices",
    "enable_model_summary", "enable_progress_bar", "inference_mode", "limit_val_batches", "log_every_n_steps", "logger",
    "max_time", "num_nodes", "num_sanity_val_steps", "profiler", "strategy", "val_check_interval",
}  # fmt: skip
_WATCHING_CALLBACKS = ("Monitor", "ModelCheckpoint", "ModelSummary", "ProgressBar")  # Ends of Lightning's own names.


def training_identity(
    config: Config, spec: TrainingSpec, techniques: list[Technique], data: TrainingData, precision: Precision
) -> Identity:
    steps = _steps(config, data)
    identity: Identity = {
        "task": "train",
        "techniques": list(spec.techniques),
        "model": {key: value for key, value in spec.architecture.offered.items() if value is not None},
        "data": {"name": config.data_name, "fingerprint": data.fingerprint},
        "crop": config.crop,
        "batch_size": config.batch_size,
        "steps": steps,
        "optimizer": _optimizer(config, spec),
        "trainer": _trainer(config, spec.callbacks),
        "precision": precision,
        "seed": config.seed,
    }
    optional = {"architecture": _architecture(config, spec.architecture)}
    for (flag, component), technique in zip(spec.techniques.items(), techniques, strict=True):
        optional[flag] = _technique(component, technique, spec)
    optional["warm_up"] = _curriculum(config, steps)
    optional["sampling"] = _sampling(config.sampling)
    identity |= {key: value for key, value in optional.items() if value}

    if config.crop_schedule:
        identity["crop_schedule"] = list(map(dataclasses.asdict, config.crop_schedule))
    if spec.loss.named_identity != "l1":
        identity["loss"] = spec.loss.named_identity
    if spec.augmentation:
        identity["augmentation"] = spec.augmentation.named_identity
    if config.ema:
        identity["ema"] = config.ema
    if config.keep_best:
        identity["keep_best"] = True
    if config.keep_best or waits_for_validation(spec.scheduler):  # Validation then decides the weights.
        identity["trainer"]["val_check_interval"] = config.trainer.val_check_interval
        identity["validation"] = _validation(config, data)
    if spec.init:
        identity["init"] = model_digest(spec.init)[:16]
    if config.freeze:
        identity["freeze"] = sorted(set(config.freeze))
    return identity | source_identity()


def source_identity() -> Identity:
    """Returns nothing for a release, whichever it is, and a digest of the edits otherwise."""
    edits = package_edits()
    return {"source": {"code": storage.digest(edits)[:16]}} if edits else {}


def _steps(config: Config, data: TrainingData) -> int:
    if not config.trainer.max_epochs:
        return config.trainer.max_steps
    if data.train.count is None:
        raise InputError("generated data has no epochs: use trainer.max_steps")
    return math.ceil(config.trainer.max_epochs * data.train.count / config.batch_size)


def _optimizer(config: Config, spec: TrainingSpec) -> Identity:
    left_out = {*config.optimizer.others, *config.optimizer.unused}
    identity = config.optimizer.model_dump(mode="json", exclude_defaults=True, exclude=left_out)
    if spec.scheduler:
        identity["schedule"] = spec.scheduler.named_identity
    return identity | spec.optimizer.identity | {"name": spec.optimizer.target.__name__.lower()}


def _trainer(config: Config, callbacks: list[ComponentSpec]) -> Identity:
    identity = {}
    for name, value in config.trainer.others.items():
        if name not in _NEUTRAL_TRAINER_ARGUMENTS and value is not None:
            identity[name] = value
    if config.trainer.overfit_batches:
        identity["overfit_batches"] = config.trainer.overfit_batches
    acting = [callback.named_identity for callback in callbacks if not _only_watches(callback)]
    if acting:  # They may act on a validation, so its timing now matters.
        identity["callbacks"] = acting
        identity["val_check_interval"] = config.trainer.val_check_interval
    return identity


def _only_watches(callback: ComponentSpec) -> bool:
    return not callback.files and callback.target.__name__.endswith(_WATCHING_CALLBACKS)


def _architecture(config: Config, architecture: ComponentSpec) -> Identity:
    if config.architecture == read_yaml(resource_root() / "conf/architecture/sepconv.yaml"):
        return {}
    return {"name": architecture.name, **architecture.identity}


def _technique(component: ComponentSpec, technique: Technique, spec: TrainingSpec) -> Identity:
    own_identity = technique.identity()
    identity = component.identity if own_identity is None else own_identity | component.code
    for name in technique.scoring_settings:
        if component.settings.get(name) is None:
            identity.pop(name, None)
        else:
            identity[name] = component.identity[name]
    if spec.estimator and technique.takes("estimator"):
        identity["estimator"] = spec.estimator.identity
    return identity


def _curriculum(config: Config, steps: int) -> Identity:
    curriculum_steps = min(config.warm_up.steps, steps // 2)  # However short a run is, it meets its own data.
    if not curriculum_steps or config.trainer.overfit_batches:
        return {}
    return dataclasses.asdict(config.warm_up) | {"steps": curriculum_steps, "scenes": synthetic.VERSION}


def _sampling(sampling: Sampling) -> Identity:
    identity = {}
    for key, value in sorted(dataclasses.asdict(sampling).items()):
        if value != getattr(Sampling(), key):
            identity[key] = value
    if sampling.generated_share:
        identity["scenes"] = synthetic.VERSION
    else:
        identity.pop("generated_motion", None)
    return identity


def _validation(config: Config, data: TrainingData) -> Identity:
    samples = {"frames": config.validation_frames} if config.validation_frames else config.validation_crops
    return {
        "data": (data.validation_fingerprint or data.fingerprint)[:16],
        "samples": samples,
        "limit": config.trainer.others.get("limit_val_batches"),
    }


def training_name(identity: Identity) -> str:
    """Only characters that Hydra's grammar and every shell accept, so that a printed path can be pasted."""
    row = _row_name(identity["techniques"])
    if "architecture" in identity:
        row = f"{identity['architecture']['name']}.{row}"
    size = ""
    for key, letter in (("width", "w"), ("kernel_size", "k")):
        if key in identity["model"]:
            size += f"{letter}{identity['model'][key]}"
    pieces = [row[:150], identity["data"]["name"][:40], size, f"seed{identity['seed']}"]
    return "-".join(re.sub(r"[^A-Za-z0-9_.]+", "_", piece) for piece in pieces if piece)


def _row_name(flags: list[str]) -> str:
    if not flags:
        return "baseline"
    ladder = [technique.name for technique in built_in_techniques() if technique.changes_weights()]
    if flags == ladder[: len(flags)]:
        return flags[-1]
    return "only_" + ".".join(flags)


def changes(before: dict[str, Any], now: dict[str, Any]) -> dict[str, str]:
    """Each key in which two identities differ, and whether that is `data`, `code` or a `setting`."""
    old = _flat(migrations.identity(before))
    new = _flat(now)
    found = {}
    for key in old | new:
        if old.get(key) == new.get(key):
            continue
        section = key.partition(".")[0]
        if key in ("data.fingerprint", "validation.data") or migrations.was_not_recorded(key, old):
            found[section] = "data"
        elif _is_code(key, old, new):
            found[section] = "code"
        else:
            found[key] = "setting"
    return found


def _flat(identity: dict[str, Any]) -> dict[str, Any]:
    as_stored = json.loads(json.dumps(identity))
    as_stored.pop("revision", None)  # The store decides that.
    return dict(storage.flattened(as_stored))


def _is_code(key: str, old: dict[str, Any], new: dict[str, Any]) -> bool:
    if key == "trainer.callbacks" and key in old and key in new:
        return _without_code(old[key]) == _without_code(new[key])
    return key.rpartition(".")[2] in ("code", "files", "file", "imports")


def _without_code(callbacks: list[Any]) -> list[Any]:
    return [callback | {"code": None} if isinstance(callback, dict) else callback for callback in callbacks]
