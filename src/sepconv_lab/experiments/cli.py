"""Hands the command line to Hydra, and turns its errors into one line each."""

import builtins
import re
import sys
from pathlib import Path

import hydra
import yaml
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf.errors import OmegaConfBaseException

from sepconv_lab.errors import InputError, first_line
from sepconv_lab.experiments.job import run_job
from sepconv_lab.experiments.schema import unknown_key
from sepconv_lab.variables import environment_variables

_MULTIRUN = {"-m", "--multirun"}


def resource_root() -> Path:
    """The folder with conf/ and sweeps/: inside an installed package, or at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "resources" if (package / "resources").is_dir() else package.parents[1]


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


def main(arguments: list[str]) -> None:
    Plugins.instance().register(SweepsSource)
    Plugins.instance().register(SweepsSearchPath)
    # Any Trainer argument may be given, and any argument of a user's model, though the configs list few.
    arguments = [f"++{each}" if each.startswith(("trainer.", "method.model.")) else each for each in arguments]
    is_sweep = any(each.startswith("+sweeps=") for each in arguments) and not {"--cfg", "-c"} & set(arguments)
    if is_sweep or _MULTIRUN & set(arguments):  # Hydra would refuse the flag between two overrides.
        arguments = ["--multirun", *(each for each in arguments if each not in _MULTIRUN)]
    application = hydra.main(str(resource_root() / "conf"), "config", version_base="1.3")(run_job)
    original, sys.argv = sys.argv, ["sepconv-lab", *arguments]
    try:
        with environment_variables(HYDRA_FULL_ERROR="1"):
            application()
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeDecodeError) as error:
        raise InputError(explain(error)) from error
    finally:
        sys.argv = original


def explain(error: Exception) -> str:
    message = first_line(error)
    if isinstance(error, MissingConfigException):
        missing = error.missing_cfg_file or ""
        if extra := {"joblib": "joblib", "submitit_slurm": "slurm", "submitit_local": "slurm"}.get(
            missing.rpartition("/")[2]
        ):
            return f"this launcher needs sepconv-lab's `{extra}` extra: pip install '.[{extra}]'"
        group, _, option = missing.rpartition("/")
        return f"unknown {group} {option!r}: choose from {', '.join(error.options)}" if error.options else message
    if isinstance(error, OverrideParseException):
        return f"cannot read the argument {error.override!r}: write key=value, or \"key='a (1)'\"; see --help"
    if found := re.match(r"Could not override '(.*?)'", message):
        return unknown_key(found[1])
    if message.startswith("Ambiguous value"):
        return f"{message.rstrip('.')}: add -m to run each value, or write a list as key=[a,b]"
    if isinstance(error, UnicodeDecodeError):
        return "a config file is not UTF-8: save it as UTF-8"
    return " ".join(str(error).split()) if isinstance(error, yaml.YAMLError) else message
