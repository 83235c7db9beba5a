"""From Hydra's composed config to a checked `Config`, or to one line on what is wrong."""

import dataclasses
import difflib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from pydantic import BaseModel, ValidationError

from sepconv_lab.config.command import Command
from sepconv_lab.config.files import check_interpolations, group_options, read_yaml, resource_root
from sepconv_lab.config.schema import Config
from sepconv_lab.errors import InputError, first_line

USUAL_METRICS = ("psnr", "ssim", "ie", "mae")
_LATER_KEYS = ("architecture", "init", "freeze", "metrics", "lpips_weights", "code_path", "from_run")
_LIGHTNING_PRECISIONS = {
    "32": "float32",
    "32-true": "float32",
    "bf16": "bfloat16",
    "bf16-mixed": "bfloat16",
    "16": "float16",
    "16-mixed": "float16",
}


def parse(composed: DictConfig, command: Command = Command()) -> Config:
    check_interpolations(dict(OmegaConf.to_container(composed), hydra=None))  # type: ignore[arg-type]
    try:
        plain: dict[str, Any] = {
            str(key): OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
            if OmegaConf.is_config(value := composed[key])
            else value
            for key in composed
            if key != "hydra"
        }
    except OmegaConfBaseException as error:
        raise InputError(f"config: {first_line(error)}") from error
    plain = _with_later_keys(plain)
    if isinstance(trainer := plain.get("trainer"), dict) and "precision" in trainer:
        spelled = str(trainer.pop("precision"))
        plain["precision"] = _LIGHTNING_PRECISIONS.get(spelled, spelled)
    if plain.get("task") == "auto":
        has_weights = plain.get("checkpoint") or OmegaConf.select(composed, "method.name") != "model"
        plain["task"] = "evaluate" if has_weights else "train"
    # The command's choice from a group comes early in Hydra's order, but must beat a name that a later file sets.
    if "loss" in command.keys and isinstance(plain.get("loss"), str):
        plain["loss"] = command.choices.get("loss") or plain["loss"]
    if "optimizer" in command.keys and "optimizer.name" not in command.keys and command.choices.get("optimizer"):
        plain["optimizer"]["name"] = command.choices["optimizer"]
    plain |= _with_targets(plain)
    config = validated(plain)
    folders = list(dict.fromkeys(each.absolute() for each in (*config.code_path, *command.folders)))
    extras = [name for name in dict.fromkeys(config.metrics) if name not in USUAL_METRICS]
    sections = {name: _metric_section(name, folders) for name in extras if name not in config.others}
    config = validated(plain | sections | {"code_path": folders, "metrics": extras})
    _check_open_keys(config, command)
    return config


def _with_later_keys(plain: dict[str, Any]) -> dict[str, Any]:
    """A user's whole config, which builds on none of ours, may be older than some keys."""
    if "architecture" in plain:
        return plain
    root = resource_root() / "conf"
    defaults = read_yaml(root / "config.yaml") | {"architecture": read_yaml(root / "architecture/sepconv.yaml")}
    later = {key: defaults[key] for key in _LATER_KEYS}
    for flag in (each for each in plain.get("techniques") or () if (root / f"technique/{each}.yaml").is_file()):
        plain[flag] = read_yaml(root / f"technique/{flag}.yaml")[flag] | plain.get(flag, {})
    return later | plain


def _with_targets(plain: dict[str, Any]) -> dict[str, Any]:
    """A built-in loss or data set may be given by its name alone, which stands for its file's `_target_`."""

    def target(group: str, name: object) -> dict[str, Any]:
        if name not in (options := group_options(group)):
            raise InputError(f"{group}={name}: choose from {', '.join(options)}, or give a _target_ of your own")
        return {"_target_": read_yaml(options[str(name)])["_target_"]}

    found, loss, data = {}, plain.get("loss"), plain.get("data")
    if isinstance(loss, str):
        found["loss"] = target("loss", loss)
    if isinstance(data, dict) and str(data.get("_target_", "sepconv_lab.")).startswith("sepconv_lab."):
        found["data"] = data | target("data", str(data.get("name")))
    return found


def validated(plain: dict[str, Any]) -> Config:
    try:
        return Config.model_validate(plain)
    except ValidationError as error:
        raise InputError(_explain(error.errors()[0])) from error


def _metric_section(name: str, folders: list[Path]) -> dict[str, Any]:
    files = {path.stem: path for root in (resource_root() / "conf", *folders) for path in root.glob("metric/*.yaml")}
    if name not in files or name in Config.model_fields:
        known = ", ".join([*USUAL_METRICS, *sorted(files)])
        raise InputError(f"unknown metric {name!r}: choose from {known}, or add metric/{name}.yaml to --config-dir")
    return read_yaml(files[name])


def _check_open_keys(config: Config, command: Command) -> None:
    """A key that the schema does not list must belong to a technique or a metric."""
    for flag in config.techniques:
        if not isinstance(config.value(f"{flag}._target_"), str):
            hint = (
                f", or {flag}._target_ is missing from its YAML file"
                if f"techniques.{flag}" not in command.keys
                else ""
            )
            raise InputError(unknown_key(f"techniques.{flag}") + hint)
    owners = [*config.techniques, *config.metrics]
    claimed = {*owners, *(key for owner in owners for key in (config.value(f"{owner}._from_") or {}).values())}
    open_keys = [*config.others, *(f"model.{key}" for key in config.model.others)]
    open_keys += [f"ensemble.{key}" for key in config.ensemble.others if key != "_target_"]
    for key in (each for each in open_keys if each not in claimed):
        if isinstance(config.value(key), dict) and key in command.choices:
            file = f"{key}/{command.choices[key]}.yaml"
            raise InputError(f"{file} set its keys under {key!r}: make its first line `# @package _global_`")
        raise InputError(unknown_key(key))


def _explain(problem: Any) -> str:
    path = [str(part) for part in problem["loc"] if isinstance(part, str)]
    if path[:1] == ["ema"]:
        del path[1:]
    if path[:2] == ["optimizer", "schedule"]:
        return f"optimizer.schedule={problem['input']}: choose cosine or null, or give optimizer.schedule._target_"
    if path[:1] in (["method"], ["estimator"]):
        del path[1:2]  # Pydantic names the variant here.
    key, message = ".".join(path[:2]), problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if problem["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        return unknown_key(key)
    if problem["type"] == "missing":
        return f"{key} is not set"
    if isinstance(problem["input"], dict):
        return f"{key}: {message}" if key else message
    return f"{key}={problem['input']}: {message}"


def unknown_key(key: str) -> str:
    if key.startswith(("data.", "method.", "estimator.", "architecture.")):
        group = key.partition(".")[0]
        return f"unknown key {key}: each {group}= has its own keys, which --cfg job lists"
    known = [*Config.model_fields, "+ablation", "+sweeps", "+technique"]
    for name, section in Config.model_fields.items():
        if isinstance(section.annotation, type) and issubclass(section.annotation, BaseModel):
            known += [f"{name}.{field}" for field in section.annotation.model_fields]
        elif dataclasses.is_dataclass(section.annotation):
            known += [f"{name}.{field.name}" for field in dataclasses.fields(section.annotation)]
    for path in resource_root().glob("conf/technique/*.yaml"):
        sections = {name: each for name, each in read_yaml(path).items() if isinstance(each, dict)}
        known += [f"{name}.{field}" for name, section in sections.items() for field in section]
    return f"unknown key {key}" + did_you_mean(key, known)


def did_you_mean(word: str, known: Iterable[str]) -> str:
    return "".join(f": did you mean {near}?" for near in difflib.get_close_matches(word, list(known), 1))
