"""Every use of Hydra's private interface. tests/config/test_hydra_internals.py says when an upgrade breaks one."""

import argparse
import builtins
import itertools
import math
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NoReturn

from hydra._internal import utils as hydra_utils
from hydra._internal.core_plugins import file_config_source
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.global_hydra import GlobalHydra
from hydra.core.object_type import ObjectType
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig

from sepconv_lab.config.files import load_yaml, resource_root
from sepconv_lab.data.lists import read_text
from sepconv_lab.errors import InputError
from sepconv_lab.limits import MAX_JOBS

_GET_MODE = Hydra.get_mode
_SECTIONS = ("wandb", "trainer", "model", "optimizer", "techniques", "warm_up", "sampling", "ensemble", "data", "hydra")


class FileConfigSource(file_config_source.FileConfigSource):
    """Hydra's own reads no UTF-16, and misses the `# @package` line after a byte-order mark or `---`.

    It keeps the name of the class that it replaces, which Hydra's registry insists on.
    """

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        if not path.is_file():
            return super().load_config(config_path)
        header = self._get_header_dict(read_text(path).lstrip().removeprefix("---"))
        content = load_yaml(path)
        if isinstance(content, DictConfig) and (header.get("package") == "_global_" or "/" not in config_path):
            for name in (each for each in _SECTIONS if content.get(each, "") is None):
                del content[name]  # A heading with nothing under it changes nothing.
        return ConfigResult(self.provider, f"{self.scheme()}://{self.path}", content, header)


class SweepsSource(FileConfigSource):
    """Shows Hydra only `sweeps/`, or it would take a checkout's `benchmarks/` for a config group."""

    def __init__(self, provider: str, path: str) -> None:
        super().__init__(provider, path if "://" in path else f"{self.scheme()}://{path}")

    @staticmethod
    def scheme() -> str:
        return "sweeps"

    def is_group(self, config_path: str) -> bool:
        return config_path in ("", "sweeps")

    def is_config(self, config_path: str) -> bool:
        return config_path.startswith("sweeps/") and super().is_config(config_path)

    def list(self, config_path: str, results_filter: ObjectType | None) -> builtins.list[str]:
        return [name for name in super().list(config_path, results_filter) if config_path or name == "sweeps"]


class SweepsSearchPath(SearchPathPlugin):
    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        search_path.append("sepconv-lab", f"sweeps://{resource_root()}")


class _HydraParser(argparse.ArgumentParser):
    """Takes flags and overrides in any order, fails in one line, and works on Python 3.14."""

    def add_argument(self, *names: Any, **options: Any) -> argparse.Action:
        if not isinstance(options.get("help", ""), str):  # Python 3.14 checks each, and one of Hydra's is an object.
            options["help"] = "See Hydra's documentation."
        return super().add_argument(*names, **options)

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        return self.parse_intermixed_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see --help")


def patch_hydra(may_set_mode: bool = True) -> None:
    """Hydra composes the whole config once more just to read `hydra.mode`, which none of our own files sets."""
    Plugins.instance().register(SweepsSource)
    Plugins.instance().register(SweepsSearchPath)
    SourcesRegistry.instance().types["file"] = FileConfigSource
    hydra_utils.argparse = SimpleNamespace(**vars(argparse) | {"ArgumentParser": _HydraParser})  # type: ignore[assignment]
    Hydra.get_mode = _GET_MODE if may_set_mode else lambda *_, **__: None  # type: ignore[method-assign]


def grid_jobs(config: DictConfig) -> list[list[str]]:
    """The overrides of each job that Hydra's own sweeper is about to run."""
    swept = [f"{key}={values}" for key, values in (config.hydra.sweeper.get("params") or {}).items()]
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    overrides = parser.parse_overrides([*swept, *config.hydra.overrides.task])
    if math.prod(map(_count_values, {each.get_key_element(): each for each in overrides}.values())) > MAX_JOBS:
        raise InputError(f"this sweep is past the limit of {MAX_JOBS:,} jobs: run it in parts")
    return [job for batch in BasicSweeper.split_arguments(overrides, None) for job in batch]


def _count_values(override: Any) -> int:
    """As far as the limit, since a range may be endless."""
    is_listed = override.is_sweep_override() and override.is_discrete_sweep()
    return sum(1 for _ in itertools.islice(override.sweep_iterator(), MAX_JOBS + 1)) if is_listed else 1


def compose_job(config: DictConfig, overrides: list[str]) -> DictConfig:
    return GlobalHydra.instance().config_loader().load_sweep_config(config, overrides)
