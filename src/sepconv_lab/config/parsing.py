"""From Hydra's composed config to a checked `Config`, or to one line on what is wrong."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from pydantic import ValidationError

from sepconv_lab.config.command import Command
from sepconv_lab.config.expansion import limited_interpolations
from sepconv_lab.config.files import group_options, read_yaml, resource_root
from sepconv_lab.config.messages import explain_problem, unknown_key
from sepconv_lab.config.schema import Config
from sepconv_lab.utils.errors import InputError, first_line

USUAL_METRICS = ("psnr", "ssim", "ie", "mae")
_LIGHTNING_PRECISIONS = {
    "32": "float32",
    "32-true": "float32",
    "bf16": "bfloat16",
    "bf16-mixed": "bfloat16",
    "16": "float16",
    "16-mixed": "float16",
}

_Plain = dict[str, Any]


def parse(composed: DictConfig, command: Command = Command()) -> Config:
    plain = _resolved(composed)
    _take_lightnings_precision(plain)
    _choose_task(plain)
    _prefer_the_commands_choices(plain, command)
    _follow_the_sweeps_axis(plain, command)
    _add_targets(plain)
    _check_flags(plain)
    config = validated(plain)

    folders = [folder.absolute() for folder in (*config.code_path, *command.folders)]
    plain["code_path"] = list(dict.fromkeys(folders))
    plain["metrics"] = [name for name in dict.fromkeys(config.metrics) if name not in USUAL_METRICS]
    for name in plain["metrics"]:
        if name not in config.others:
            plain[name] = _metric_section(name, plain["code_path"])
    config = validated(plain)
    _check_open_keys(config, command)
    return config


def validated(plain: _Plain) -> Config:
    try:
        return Config.model_validate(plain)
    except ValidationError as error:
        raise InputError(explain_problem(error.errors()[0])) from error


def with_values(config: Config, values: dict[str, Any]) -> Config:
    """A copy, with these dotted keys changed in their order."""
    plain = config.model_dump(mode="json")
    for key, value in values.items():
        *sections, name = key.split(".")
        place = plain
        for section in sections:
            place = place[section]
        place[name] = value
    return validated(plain)


@limited_interpolations()
def _resolved(composed: DictConfig) -> _Plain:
    """Without Hydra's own section, some of which cannot be resolved outside a job."""
    plain = {}
    try:
        for key in composed:
            if key == "hydra":
                continue
            value = composed[key]
            if OmegaConf.is_config(value):
                value = OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
            plain[str(key)] = value
    except OmegaConfBaseException as error:
        raise InputError(f"config: {first_line(error)}") from error
    return plain


def _take_lightnings_precision(plain: _Plain) -> None:
    trainer = plain.get("trainer")
    if isinstance(trainer, dict) and "precision" in trainer:
        spelled = str(trainer.pop("precision"))
        plain["precision"] = _LIGHTNING_PRECISIONS.get(spelled, spelled)


def _choose_task(plain: _Plain) -> None:
    if plain.get("task") != "auto":
        return
    method = plain.get("method")
    names_a_method = not isinstance(method, dict) or method.get("name") != "model"
    plain["task"] = "evaluate" if plain.get("checkpoint") or names_a_method else "train"


def _prefer_the_commands_choices(plain: _Plain, command: Command) -> None:
    """The command's choice from a group comes early in Hydra's order, but must beat a name that a later file sets."""
    if "loss" in command.keys and command.choices.get("loss") and isinstance(plain.get("loss"), str):
        plain["loss"] = command.choices["loss"]
    if "optimizer" in command.keys and command.choices.get("optimizer") and "optimizer.name" not in command.keys:
        plain["optimizer"]["name"] = command.choices["optimizer"]


def users_techniques(flags: Any, command: Command) -> list[str]:
    """Returns the flags that a user's files have turned on. One that the command itself sets is fixed."""
    if not isinstance(flags, Mapping):
        return []  # The schema says so.
    built_in = group_options("technique")
    switched_on = [flag for flag, is_on in flags.items() if is_on is True and flag not in built_in]
    return [flag for flag in switched_on if f"techniques.{flag}" not in command.keys]


def _follow_the_sweeps_axis(plain: _Plain, command: Command) -> None:
    """Applies `+without=` and `+only=` to a user's techniques, whose files Hydra reads after those groups'."""
    for flag in users_techniques(plain.get("techniques"), command):
        is_left_out = command.choices.get("without") == flag
        is_another_alone = plain.get("table") == "transfer" and command.choices.get("only", flag) != flag
        if is_left_out or is_another_alone:
            plain["techniques"][flag] = False


def _add_targets(plain: _Plain) -> None:
    """A built-in loss or data set is known by its name, wherever in the package it is."""
    if isinstance(plain.get("loss"), str):
        plain["loss"] = _built_in("loss", plain["loss"])
    data = plain.get("data")
    if isinstance(data, dict) and str(data.get("_target_", "sepconv_lab.")).startswith("sepconv_lab."):
        data["_target_"] = _built_in("data", str(data.get("name")))["_target_"]


def _built_in(group: str, name: str) -> _Plain:
    options = group_options(group)
    if name not in options:
        raise InputError(f"{group}={name}: choose from {', '.join(options)}, or give a _target_ of your own")
    return read_yaml(options[name])


def _check_flags(plain: _Plain) -> None:
    """A technique's settings stand under its flag, so that cannot be one of our own keys."""
    flags = plain.get("techniques")
    if not isinstance(flags, dict):
        return  # The schema says so.
    for flag in flags:
        if flag in Config.model_fields and flag != "ensemble":
            raise InputError(f"techniques.{flag}: `{flag}` is a key of sepconv-lab's own, so rename the technique")


def _metric_section(name: str, folders: list[Path]) -> _Plain:
    files = {}
    for root in (resource_root() / "conf", *folders):
        for path in root.glob("metric/*.yaml"):
            files[path.stem] = path
    if name not in files or name in Config.model_fields:
        known = ", ".join([*USUAL_METRICS, *sorted(files)])
        raise InputError(f"unknown metric {name!r}: choose from {known}, or add metric/{name}.yaml to --config-dir")
    return read_yaml(files[name])


def _check_open_keys(config: Config, command: Command) -> None:
    """A key that the schema does not list must belong to a technique or a metric."""
    for flag in config.techniques:
        if isinstance(config.value(f"{flag}._target_"), str):
            continue
        message = unknown_key(f"techniques.{flag}")
        if f"techniques.{flag}" not in command.keys:
            message += f", or {flag}._target_ is missing from its YAML file"
        raise InputError(message)

    claimed = {"ensemble._target_"}
    for owner in (*config.techniques, *config.metrics):
        borrowed_keys = config.value(f"{owner}._from_") or {}
        claimed |= {owner, *borrowed_keys.values()}

    open_keys = list(config.others)
    open_keys += [f"model.{key}" for key in config.model.others]
    open_keys += [f"ensemble.{key}" for key in config.ensemble.others]
    for key in open_keys:
        if key in claimed:
            continue
        if isinstance(config.value(key), dict) and key in command.choices:
            file = f"{key}/{command.choices[key]}.yaml"
            raise InputError(f"{file} set its keys under {key!r}: make its first line `# @package _global_`")
        raise InputError(unknown_key(key))
