"""Hands the command line to Hydra, and turns its errors into one line each."""

import argparse
import sys
from types import SimpleNamespace
from typing import Any, NoReturn

import hydra
from hydra._internal import utils as hydra_utils
from hydra._internal.hydra import Hydra
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from sepconv_lab.errors import InputError, first_line
from sepconv_lab.experiments import saved_runs
from sepconv_lab.experiments.config_sources import register, resource_root
from sepconv_lab.experiments.hydra_errors import explain
from sepconv_lab.experiments.job import run_job
from sepconv_lab.experiments.overrides import as_overrides, take_saved_run
from sepconv_lab.variables import environment_variables

_GET_MODE = Hydra.get_mode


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
    arguments, saved = take_saved_run(as_overrides(arguments))
    if saved:
        saved_runs.register_saved(saved)
    is_sweep = any(each.startswith("+sweeps=") for each in arguments) and not {"--cfg", "-c"} & set(arguments)
    arguments = ["--multirun"] * is_sweep + arguments
    application = hydra.main(
        str(resource_root() / "conf"), saved_runs.CONFIG_NAME if saved else "config", version_base="1.3"
    )(run_job)
    # Hydra composes the whole config once more just to read `hydra.mode`, which none of our own files sets.
    may_set_mode = any(each.startswith(("-c", "--config", "hydra.mode", "hydra.searchpath")) for each in arguments)
    Hydra.get_mode = _GET_MODE if may_set_mode else lambda *_, **__: None  # type: ignore[method-assign]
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
