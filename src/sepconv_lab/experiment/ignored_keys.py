"""Refuses a key that the command sets and no job would use: its result would be that of something else.

Config groups cannot do this by holding only the keys that apply. Most of these depend on another key's value, such as
a technique's flag, and in a sweep a key is right if any one job uses it.
"""

from collections.abc import Sequence

from sepconv_lab.config.command import Command
from sepconv_lab.experiment.definition import Experiment
from sepconv_lab.utils.errors import InputError

_ONLY_FOR_TRAINING = (
    "augmentation", "batch_size", "benchmark_every", "crop_schedule", "ema", "freeze", "keep_best", "loss",
    "optimizer", "sampling", "validation_frames", "warm_up",
)  # fmt: skip
_INSTEAD_WHEN_SCORING = {
    "data": "to score on your own footage, use 'benchmarks=[FOLDER]'",
    "init": "to score those weights, use checkpoint=",
    "crop": "whole frames are scored",
    "model": "a checkpoint has its own settings",
    "early_padding": "a checkpoint has its own padding",
    **dict.fromkeys(_ONLY_FOR_TRAINING, "it is for task=train"),
}


def refuse_ignored_keys(command: Command, experiments: Sequence[Experiment]) -> None:
    # `data.root` says more about what was meant than `data` does.
    for key in sorted(command.keys, key=lambda key: -key.count(".")):
        reasons = [_why_ignored(key, experiment) for experiment in experiments]
        if all(reasons):
            raise InputError(f"{key}={command.keys[key]} would have no effect: {reasons[0]}")


def _why_ignored(key: str, experiment: Experiment) -> str | None:
    config = experiment.config
    if key in ("ensemble.reduction", "ensemble.every_size"):
        is_plain = config.value(key) in ("mean", False)
        return None if experiment.ensemble.size > 1 or is_plain else "add ensemble.size=8"
    if key.partition(".")[0] == "estimator" and config.estimator.name != "patches" and not experiment.uses_estimator:
        return "this model estimates no motion"
    if config.task == "evaluate":
        return _why_ignored_in_scoring(key, experiment)
    return _why_ignored_in_training(key, experiment)


def _owners(key: str, experiment: Experiment) -> list[str]:
    """The flags of the techniques that it is a setting of."""
    if "." not in key:  # A path to weights only says where they are, should they be needed.
        return []
    flags = []
    for flag, technique in experiment.techniques.items():
        if key in technique.keys.values() and technique.target.changes_weights():
            flags.append(flag)
    return flags


def _why_ignored_in_scoring(key: str, experiment: Experiment) -> str | None:
    section, _, name = key.partition(".")
    is_flag_that_is_on = section == "techniques" and experiment.config.techniques.get(name)
    if _owners(key, experiment) or (is_flag_that_is_on and experiment.techniques[name].target.changes_weights()):
        return "a checkpoint has its own techniques; to train it with others, use init="
    if section == "architecture" and name not in ("", "_target_"):
        return "a checkpoint has its own settings"
    if section in _INSTEAD_WHEN_SCORING:
        return f"task=evaluate trains nothing, and {_INSTEAD_WHEN_SCORING[section]}"
    return None


def _why_ignored_in_training(key: str, experiment: Experiment) -> str | None:
    config = experiment.config
    spec = experiment.training
    section, _, name = key.partition(".")
    owners = _owners(key, experiment)
    if owners:
        return None if any(config.techniques[flag] for flag in owners) else f"add techniques.{owners[0]}=true"
    if section == "model" and name and name not in spec.architecture.offered:
        return f"{spec.architecture.name} takes no {name}; its own settings are under architecture."
    if key in ("warm_up.max_motion", "warm_up.one_sided_share") and not config.warm_up.steps:
        return "add warm_up.steps=400"
    if key == "sampling.generated_motion" and not config.sampling.generated_share:
        return "add sampling.generated_share=0.5"
    if section == "optimizer" and name in config.optimizer.unused and name not in spec.optimizer.settings:
        return "add optimizer.schedule=cosine" if name == "min_lr" else "optimizer.schedule replaces it"
    if key == "benchmark_every" and config.benchmark_every and not experiment.benchmarks:
        return "name some benchmarks"
    if key == "optimizer.name" and "_target_" in config.optimizer.others:
        return "optimizer._target_ names the optimiser"
    return None
