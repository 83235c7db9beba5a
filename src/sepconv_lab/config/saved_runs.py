"""A run's `config.yaml`, and `from_run=`, which repeats or continues the run with it."""

import json
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from pydantic_core import to_jsonable_python

from sepconv_lab.config import trust
from sepconv_lab.config.files import read_yaml
from sepconv_lab.config.schema import Config
from sepconv_lab.runs import migrations
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.text import shell_command

_CONFIG_NAME = "saved_run"
_WHOLE_SECTIONS = ("data", "method", "estimator", "architecture", "loss")  # Their keys depend on the option.
GROUPS = (*_WHOLE_SECTIONS, "scale", "optimizer")


def as_saved(config: Config) -> bytes:
    """With whole paths, so that it means the same from any folder."""
    plain: dict[str, Any] = config.model_dump()
    plain["benchmarks"] = list(map(_benchmark_as_saved, config.benchmarks))
    root = plain["data"].get("root")
    if isinstance(root, str) and Path(root).expanduser().is_dir():
        plain["data"]["root"] = Path(root).expanduser()
    return OmegaConf.to_yaml(_value_as_saved(plain)).encode()


def _benchmark_as_saved(name: str) -> str:
    if "/" in name and Path(name).is_dir():
        return str(Path(name).absolute())
    return name


def _value_as_saved(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _value_as_saved(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_value_as_saved, value))
    if isinstance(value, Path) and value.exists():
        value = str(value.absolute())
    if isinstance(value, str):
        return value.replace("${", "\\${")  # It is resolved already.
    return to_jsonable_python(value)


def register_saved(folder: Path, arguments: list[str], code_folders: list[Path]) -> str:
    """Gives Hydra the run's config, and returns its name. A key that it lacks keeps its default, and not a scale's."""
    if not (folder / "config.yaml").is_file() or not (folder / "run.json").is_file():
        raise InputError(f"{folder} is not a run's folder: it lacks config.yaml or run.json")
    saved = trust.as_an_experiment(migrations.saved_config(read_yaml(folder / "config.yaml")))
    trust.refuse_outside_code(saved, folder / "config.yaml", arguments, code_folders)
    changes_data = any(argument.lstrip("+").startswith(("data.", "data_root", "benchmarks")) for argument in arguments)
    saved["run_root"] = str(folder.absolute().parent)
    saved["from_run"] = str(folder)
    saved["fresh"] = False
    saved["table"] = None
    saved["accept_changes"] = [] if changes_data else ["data"]

    replaced_groups = ["scale", "own_recipe"]
    replaced_groups += [section for section in _WHOLE_SECTIONS if section in saved]
    unchosen = [{f"override {group}": None} for group in replaced_groups]
    ConfigStore.instance().store(_CONFIG_NAME, {"defaults": ["config", *unchosen, "_self_"], **saved})
    return _CONFIG_NAME


def continuing_command(config: Config, folder: Path, *more: str) -> str:
    folders = [f"--config-dir={path}" for path in config.code_path[-1:]]
    if config.code_path[1:]:
        folders.append(f"code_path={json.dumps(list(map(str, config.code_path[:-1])))}")
    return shell_command(["sepconv-lab", f"from_run={folder}", *more, *folders])
