"""Refuses a key that the command sets and no job would use: its result would be that of something else."""

from collections.abc import Sequence

from sepconv_lab.config.command import Command
from sepconv_lab.errors import InputError
from sepconv_lab.tasks.plan import Plan

_FOR_TRAINING = {
    "data": "to score on your own footage, use 'benchmarks=[FOLDER]'",
    "init": "to score those weights, use checkpoint=",
    "crop": "whole frames are scored",
    **dict.fromkeys(
        ("crop_schedule", "validation_frames", "benchmark_every", "ema", "keep_best", "augmentation"),
        "it is for task=train",
    ),
    "model": "a checkpoint has its own settings",
    **dict.fromkeys(("freeze", "loss", "optimizer", "batch_size", "warm_up", "sampling"), "it is for task=train"),
}


def refuse_ignored_keys(command: Command, plans: Sequence[Plan]) -> None:
    # `data.root` says more about what was meant than `data` does.
    for key in sorted(command.keys, key=lambda key: -key.count(".")):
        if all(reasons := [_why_ignored(key, plan) for plan in plans]):
            raise InputError(f"{key}={command.keys[key]} would have no effect: {reasons[0]}")


def _why_ignored(key: str, plan: Plan) -> str | None:
    config, (section, _, name) = plan.config, key.partition(".")
    if key == "ensemble.reduction" or key == "ensemble.every_size":
        is_plain = config.value(key) in ("mean", False)
        return None if plan.ensemble.size > 1 or is_plain else "add ensemble.size=8"
    if section == "estimator" and config.estimator.name != "patches" and not plan.uses_estimator:
        return "this model estimates no motion"
    # The technique that it is a setting of. A path to weights only says where they are, should they be needed.
    owners = [flag for flag, component in plan.techniques.items() if key in component.keys.values() and name]
    owners = [flag for flag in owners if plan.techniques[flag].target.changes_weights()]
    if config.task == "evaluate":
        is_flag = section == "techniques" and name in plan.techniques
        if owners or (is_flag and config.techniques[name] and plan.techniques[name].target.changes_weights()):
            return "a checkpoint has its own techniques; to train it with others, use init="
        if section == "architecture" and name not in ("", "_target_"):
            return "a checkpoint has its own settings"
        return _FOR_TRAINING.get(section) and f"task=evaluate trains nothing, and {_FOR_TRAINING[section]}"
    if owners:
        return None if any(config.techniques[flag] for flag in owners) else f"add techniques.{owners[0]}=true"
    if section == "model" and name and plan.spec and name not in plan.training.architecture.offered:
        return f"{plan.training.architecture.name} takes no {name}; its own settings are under architecture."
    if key in ("warm_up.max_motion", "warm_up.one_sided_share") and not config.warm_up.steps:
        return "add warm_up.steps=400"
    if key == "sampling.generated_motion" and not config.sampling.generated_share:
        return "add sampling.generated_share=0.5"
    if section == "optimizer" and name in config.optimizer.unused and name not in plan.training.optimizer.settings:
        return "add optimizer.schedule=cosine" if name == "min_lr" else "optimizer.schedule replaces it"
    if key == "benchmark_every" and config.benchmark_every and not plan.benchmarks:
        return "name some benchmarks"
    if key == "optimizer.name" and "_target_" in config.optimizer.others:
        return "optimizer._target_ names the optimiser"
    return None
