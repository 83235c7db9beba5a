"""`init=`: the config takes the checkpoint's network, so that its weights fit."""

import inspect
from typing import Any

from sepconv_lab.checkpoints.model_files import model_file, read_model
from sepconv_lab.config.command import Command
from sepconv_lab.config.files import read_yaml, resource_root
from sepconv_lab.config.methods import open_estimator
from sepconv_lab.config.parsing import validated
from sepconv_lab.config.schema import Config, Model
from sepconv_lab.config.training import open_architecture, open_techniques
from sepconv_lab.errors import InputError
from sepconv_lab.nn.component import is_built_in, is_plain
from sepconv_lab.nn.model_config import ModelConfig

_SHARE_OF_RATE = 0.1  # A scale's rate is for random weights, and would undo much of what these have learnt.


def with_initial_network(config: Config, command: Command) -> Config:
    assert config.init is not None
    chosen, declared = open_architecture(config), open_techniques(config)  # This imports the code that is named.
    model_config, _ = read_model(model_file(config.init), {"estimator": open_estimator(config).own})
    plain = config.model_dump(mode="json")

    def take(key: str, value: Any, may_differ: bool = False) -> None:
        if key in command.keys and config.value(key) != value:
            if may_differ:
                return
            raise InputError(f"{key}={command.keys[key]} does not fit init={config.init}, whose network has {value}")
        *sections, name = key.split(".")
        place = plain
        for section in sections:
            place = place[section]
        place[name] = value

    for technique in model_config.techniques:
        flag = next((flag for flag, component in declared.items() if component.target is type(technique)), None)
        if flag is None:
            raise InputError(
                f"init={config.init} has the technique {technique.name}: add its YAML file, as +technique="
            )
        take(f"techniques.{flag}", True, may_differ=True)
        for name, value in technique.settings.items():
            if value is not None and is_plain(value):
                take(declared[flag].keys.get(name, f"{flag}.{name}"), value, may_differ=True)
    target, from_techniques = ModelConfig(model_config.architecture, {}, model_config.techniques).adapted()
    # A subclass may start from the weights of its base class.
    fits = chosen.target is model_config.architecture or issubclass(chosen.target, target)
    if not fits and not _becomes(chosen.target, model_config, target):
        if "architecture" in command.keys:
            raise InputError(f"architecture={chosen.name} does not fit init={config.init}, which is {target.name}")
        plain["architecture"] = {"_target_": f"{target.__module__}.{target.__qualname__}"}
    for name, parameter in list(inspect.signature(target.__init__).parameters.items())[1:]:
        value = model_config.settings.get(name, parameter.default)
        if name in from_techniques or not is_plain(value):
            continue
        if name in Model.model_fields and is_built_in(target):
            take(f"model.{name}", value)
        elif name in Model.model_fields or name in plain["architecture"] or value != parameter.default:
            take(f"architecture.{name}", value)
    scale = resource_root() / f"conf/scale/{command.choices.get('scale')}.yaml"
    of_scale = read_yaml(scale) if scale.is_file() else {}
    if config.optimizer.lr == of_scale.get("optimizer", {}).get("lr"):
        take("optimizer.lr", round(config.optimizer.lr * _SHARE_OF_RATE, 12), may_differ=True)
    if config.warm_up.steps == of_scale.get("warm_up", {}).get("steps"):  # These weights have found motion already.
        take("warm_up.steps", 0, may_differ=True)
    return validated(plain)


def _becomes(architecture: Any, model_config: ModelConfig, target: type) -> bool:
    """Whether the checkpoint's techniques make its architecture of this one."""
    try:
        return ModelConfig(architecture, {}, model_config.techniques).adapted()[0] is target
    except InputError:
        return False
