"""`init=`: the config takes the checkpoint's network, so that its weights fit."""

import inspect
from typing import Any

from sepconv_lab.checkpoints.model_config import ModelConfig
from sepconv_lab.checkpoints.model_files import model_file, read_model
from sepconv_lab.config.command import Command
from sepconv_lab.config.files import group_options, read_yaml
from sepconv_lab.config.parsing import with_values
from sepconv_lab.config.schema import Config, Model
from sepconv_lab.experiment.components import ComponentSpec
from sepconv_lab.experiment.methods import open_estimator
from sepconv_lab.experiment.training import open_architecture, open_techniques
from sepconv_lab.nn.component import is_built_in, is_plain
from sepconv_lab.nn.technique import adapted
from sepconv_lab.utils.errors import InputError

_SHARE_OF_RATE = 0.1  # A scale's rate is for random weights, and would undo much of what these have learnt.

_Values = dict[str, Any]  # By their dotted keys.


def with_initial_network(config: Config, command: Command) -> Config:
    assert config.init is not None
    # These import the code that the config names, which the checkpoint may need.
    chosen = open_architecture(config)
    declared = open_techniques(config)
    stored, _ = read_model(model_file(config.init), {"estimator": open_estimator(config).own})

    suggested = _techniques(config, stored, declared) | _gentler_recipe(config, command)
    values = {key: value for key, value in suggested.items() if key not in command.keys}
    for key, value in _network(config, stored, chosen, command).items():
        if key in command.keys and config.value(key) != value:
            raise InputError(f"{key}={command.keys[key]} does not fit init={config.init}, whose network has {value}")
        values[key] = value
    return with_values(config, values)


def _techniques(config: Config, stored: ModelConfig, declared: dict[str, ComponentSpec]) -> _Values:
    values: _Values = {}
    for technique in stored.techniques:
        flags = [flag for flag, component in declared.items() if component.target is type(technique)]
        if not flags:
            raise InputError(
                f"init={config.init} has the technique {technique.name}: add its YAML file, as +technique="
            )
        flag = flags[0]
        values[f"techniques.{flag}"] = True
        for name, value in technique.settings.items():
            if value is not None and is_plain(value):
                values[declared[flag].keys.get(name, f"{flag}.{name}")] = value
    return values


def _network(config: Config, stored: ModelConfig, chosen: ComponentSpec, command: Command) -> _Values:
    """What must be as it is in the checkpoint."""
    values: _Values = {}
    target, set_by_techniques = adapted(stored.architecture, {}, stored.techniques)
    section = config.architecture
    if not _fits(chosen.target, stored, target):
        if "architecture" in command.keys:
            raise InputError(f"architecture={chosen.name} does not fit init={config.init}, which is {target.name}")
        section = {"_target_": f"{target.__module__}.{target.__qualname__}"}
        values["architecture"] = dict(section)

    parameters = list(inspect.signature(target.__init__).parameters.values())[1:]
    for parameter in parameters:
        name = parameter.name
        value = stored.settings.get(name, parameter.default)
        if name in set_by_techniques or not is_plain(value):
            continue
        if name in Model.model_fields and is_built_in(target):
            values[f"model.{name}"] = value
        elif name in Model.model_fields or name in section or value != parameter.default:
            values[f"architecture.{name}"] = value
    return values


def _fits(architecture: Any, stored: ModelConfig, target: type) -> bool:
    """A subclass may start from the weights of its base class, as may what the checkpoint's techniques turn into it."""
    if architecture is stored.architecture or issubclass(architecture, target):
        return True
    try:
        return adapted(architecture, {}, stored.techniques)[0] is target
    except InputError:
        return False


def _gentler_recipe(config: Config, command: Command) -> _Values:
    """In place of those values that are still the scale's own."""
    scale_file = group_options("scale").get(command.choices.get("scale", ""))
    scale = read_yaml(scale_file) if scale_file else {}
    values: _Values = {}
    if config.optimizer.lr == scale.get("optimizer", {}).get("lr"):
        values["optimizer.lr"] = round(config.optimizer.lr * _SHARE_OF_RATE, 12)
    if config.warm_up.steps == scale.get("warm_up", {}).get("steps"):  # These weights have found motion already.
        values["warm_up.steps"] = 0
    return values
