"""Every use of Hydra's private interface, each for something that its public one cannot do.

tests/config/test_hydra_internals.py says when an upgrade breaks one.
"""

import argparse
import itertools
import math
import re
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NoReturn

from hydra._internal import utils as hydra_utils
from hydra._internal.core_plugins import file_config_source
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf

from sepconv_lab.config.files import Snapshot, parse_yaml
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.limits import MAX_JOBS

_SECTIONS = ("wandb", "trainer", "model", "optimizer", "techniques", "warm_up", "sampling", "ensemble", "data", "hydra")


class FileConfigSource(file_config_source.FileConfigSource):
    """Hydra's own reads no UTF-16, and misses the `# @package` line after a byte-order mark, a comment or `---`.

    A plugin can add a scheme, but `--config-dir` always takes `file://`. Hydra's registry insists on this name.
    """

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        if not path.is_file():
            return super().load_config(config_path)
        text = Snapshot().text(path)
        top = re.match(r"(?:\s*(?:#.*|---))*", text)  # The comments before the first key.
        package = re.search(r"#\s*@package:?\s+(\S+)", top[0] if top else "")
        header = {"package": package[1] if package else None}
        content = parse_yaml(text, path)
        is_global = header.get("package") == "_global_" or "/" not in config_path
        if is_global and isinstance(content, DictConfig):
            for name in _SECTIONS:
                if content.get(name, "") is None:  # A heading with nothing under it changes nothing.
                    del content[name]
            _refuse_empty_axes(content, path)
        return ConfigResult(self.provider, f"{self.scheme()}://{self.path}", content, header)


def _refuse_empty_axes(content: DictConfig, path: Path) -> None:
    """Hydra would fail on one with no word of which it is."""
    section: Any = OmegaConf.to_container(content)
    for name in ("hydra", "sweeper", "params"):
        section = section.get(name) if isinstance(section, dict) else None
    for key, values in section.items() if isinstance(section, dict) else ():
        if values is None or values == "":
            raise InputError(f"{path}: hydra.sweeper.params gives {key} no values: write them as `{key}: 0,1`")


class _HydraParser(argparse.ArgumentParser):
    """Takes flags and overrides in any order, fails in one line, and works on Python 3.14.

    `hydra.main` makes its own parser, and nothing else can start a launcher or a sweeper.
    """

    def add_argument(self, *names: Any, **options: Any) -> argparse.Action:
        if not isinstance(options.get("help", ""), str):  # Python 3.14 checks each, and one of Hydra's is an object.
            options["help"] = "See Hydra's documentation."
        return super().add_argument(*names, **options)

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        return self.parse_intermixed_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see --help")


def patch_hydra() -> None:
    Plugins.instance()  # It registers Hydra's own source, which would then replace ours.
    SourcesRegistry.instance().types["file"] = FileConfigSource
    hydra_utils.argparse = SimpleNamespace(**vars(argparse) | {"ArgumentParser": _HydraParser})  # type: ignore[assignment]


def grid_jobs(config: DictConfig) -> list[list[str]]:
    """The overrides of each job that Hydra's own sweeper is about to run. It tells no callback what they are."""
    parameters = config.hydra.sweeper.get("params") or {}
    swept = [f"{key}={values}" for key, values in parameters.items()]
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    overrides = parser.parse_overrides([*swept, *config.hydra.overrides.task])

    last_of_each_key = {override.get_key_element(): override for override in overrides}
    if math.prod(map(_count_values, last_of_each_key.values())) > MAX_JOBS:
        raise InputError(f"this sweep is past the limit of {MAX_JOBS:,} jobs: run it in parts")
    batches = BasicSweeper.split_arguments(overrides, None)
    return list(itertools.chain.from_iterable(batches))


def _count_values(override: Any) -> int:
    """As far as the limit, since a range may be endless."""
    if not (override.is_sweep_override() and override.is_discrete_sweep()):
        return 1
    return len(list(itertools.islice(override.sweep_iterator(), MAX_JOBS + 1)))


def compose_job(config: DictConfig, overrides: list[str]) -> DictConfig:
    return GlobalHydra.instance().config_loader().load_sweep_config(config, overrides)
