"""Hands the command line to Hydra, and turns its errors into one line each."""

import argparse
import re
import sys
from types import SimpleNamespace
from typing import Any, NoReturn

import hydra
from hydra._internal import utils as hydra_utils
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException

from sepconv_lab.errors import InputError, first_line
from sepconv_lab.experiments.config_sources import register, resource_root
from sepconv_lab.experiments.job import run_job
from sepconv_lab.experiments.schema import unknown_key
from sepconv_lab.variables import environment_variables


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


def main(arguments: list[str]) -> None:
    register()
    hydra_utils.argparse = SimpleNamespace(**vars(argparse) | {"ArgumentParser": _HydraParser})  # type: ignore[assignment]
    # Any Trainer argument may be given, and any argument of a user's model, though the configs list few.
    arguments = [f"++{each}" if each.startswith(("trainer.", "method.model.")) else each for each in arguments]
    is_sweep = any(each.startswith("+sweeps=") for each in arguments) and not {"--cfg", "-c"} & set(arguments)
    arguments = ["--multirun"] * is_sweep + arguments
    application = hydra.main(str(resource_root() / "conf"), "config", version_base="1.3")(run_job)
    original, sys.argv = sys.argv, ["sepconv-lab", *arguments]
    try:
        with environment_variables(HYDRA_FULL_ERROR="1"):
            application()
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(explain(error)) from error
    except RuntimeError as error:
        if not type(error).__module__.startswith("submitit"):
            raise
        raise InputError(f"{first_line(error)} The other jobs go on, and `sepconv-lab report` shows them.") from error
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
    return message
