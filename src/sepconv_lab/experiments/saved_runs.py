"""A run's `config.yaml`, and `from_run=`, which repeats or continues the run with it."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from pydantic_core import to_jsonable_python

from sepconv_lab import runs
from sepconv_lab.errors import InputError
from sepconv_lab.experiments.config_sources import read_yaml
from sepconv_lab.experiments.schema import Config

if TYPE_CHECKING:
    from sepconv_lab.experiments.plan import Plan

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
    return OmegaConf.to_yaml(whole(config.model_dump() | {"benchmarks": folders})).encode()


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


def check_is_the_same(plan: "Plan") -> None:
    assert plan.config.from_run is not None
    before = runs.read(runs.RunFolder(plan.config.from_run).record)["identity"]
    if changed := [key for key in plan.identity | before if plan.identity.get(key) != before.get(key)]:
        raise InputError(
            f"{plan.config.from_run} cannot be continued, since its {' and '.join(changed)} changed: "
            "add fresh=true for a new run with its settings"
        )
