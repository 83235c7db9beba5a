"""A run's `config.yaml`, and `from_run=`, which repeats or continues the run with it."""

from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from pydantic_core import to_jsonable_python

from sepconv_lab import runs
from sepconv_lab.config.files import read_yaml
from sepconv_lab.config.schema import Config
from sepconv_lab.errors import InputError

CONFIG_NAME = "saved_run"
_WHOLE_SECTIONS = ("data", "method", "estimator", "architecture", "loss")  # Their keys depend on the option.
GROUPS = (*_WHOLE_SECTIONS, "scale", "optimizer")


def as_saved(config: Config) -> bytes:
    """With whole paths, so that it means the same from any folder."""

    def whole(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: whole(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return list(map(whole, value))
        if isinstance(value, Path) and value.exists():
            value = str(value.absolute())
        return value.replace("${", "\\${") if isinstance(value, str) else to_jsonable_python(value)

    folders = [
        str(Path(each).absolute()) if "/" in each and Path(each).is_dir() else each for each in config.benchmarks
    ]
    plain: dict[str, Any] = config.model_dump() | {"benchmarks": folders}
    if isinstance(root := plain["data"].get("root"), str) and Path(root).expanduser().is_dir():
        plain["data"]["root"] = Path(root).expanduser()
    return OmegaConf.to_yaml(whole(plain)).encode()


def register_saved(folder: Path) -> None:
    """Keys that it lacks, being older, keep their defaults, but for those of the scale."""
    if not (folder / "config.yaml").is_file() or not (folder / "run.json").is_file():
        raise InputError(f"{folder} is not a run's folder: it lacks config.yaml or run.json")
    saved = read_yaml(folder / "config.yaml")
    saved |= {"run_root": str(folder.absolute().parent), "from_run": str(folder), "fresh": False, "table": None}
    unset = [
        {f"override {group}": None}
        for group in ("scale", "own_recipe", *(each for each in _WHOLE_SECTIONS if each in saved))
    ]
    ConfigStore.instance().store(CONFIG_NAME, {"defaults": ["config", *unset, "_self_"], **saved})


def check_is_the_same(folder: Path, identity: dict[str, Any]) -> None:
    before = runs.read(runs.RunFolder(folder).record)["identity"]
    if changed := [key for key in identity | before if identity.get(key) != before.get(key)]:
        raise InputError(
            f"{folder} cannot be continued, since its {' and '.join(changed)} changed: "
            "add fresh=true for a new run with its settings"
        )
