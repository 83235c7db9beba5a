"""Hands a command line to Hydra, and turns its errors into one line each."""

import dataclasses
import os
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from sepconv_lab.config import saved_runs
from sepconv_lab.config.command_line import as_overrides, take_saved_run
from sepconv_lab.config.files import resource_root
from sepconv_lab.config.hydra_internals import patch_hydra
from sepconv_lab.config.parsing import unknown_key
from sepconv_lab.errors import InputError, first_line
from sepconv_lab.training.settings import MotionCurriculum, Sampling
from sepconv_lab.variables import environment_variables

_EXTRAS = {"joblib": "joblib", "submitit_slurm": "slurm", "submitit_local": "slurm", "optuna": "optuna"}


def run_hydra(task: Callable[[DictConfig], Any], arguments: list[str]) -> None:
    """Call `task` with the composed config: once, or for each job of a multirun."""
    arguments, saved = take_saved_run(as_overrides(arguments))
    _register(any(each.startswith(("-c", "--config", "hydra.mode", "hydra.searchpath")) for each in arguments))
    if saved:
        saved_runs.register_saved(saved, any(each.lstrip("+").startswith(("data.", "data_root")) for each in arguments))
    if {"--cfg", "-c"} & {each.partition("=")[0] for each in arguments}:  # It shows one job's config.
        arguments = [each for each in arguments if each not in ("-m", "--multirun")]
    elif any(each.startswith("+sweeps=") for each in arguments):
        arguments = ["--multirun", *arguments]
    name = saved_runs.CONFIG_NAME if saved else "config"
    application = hydra.main(str(resource_root() / "conf"), name, version_base="1.3")(task)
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


def compose(overrides: Sequence[str]) -> DictConfig:
    """One job's config, with Hydra's own section, and nothing run."""
    _register()
    with hydra.initialize_config_dir(str(resource_root() / "conf"), version_base="1.3"):
        return hydra.compose("config", as_overrides(list(overrides)), return_hydra_config=True)


def _count_devices(devices: object) -> int:
    """For Slurm, which must be told a number, and numbers a job's GPUs from 0."""
    if isinstance(devices, ListConfig) and list(devices) == list(range(len(devices))):
        return len(devices)
    if type(devices) is int and devices > 0:
        return devices
    raise InputError(f"trainer.devices={devices}: Slurm needs the number of GPUs on each node, such as 4")


def _register(may_set_mode: bool = True) -> None:
    patch_hydra(may_set_mode)
    OmegaConf.register_new_resolver("releases_at_hand", _cached_releases, replace=True)
    defaults = {"warm_up": dataclasses.asdict(MotionCurriculum()), "sampling": dataclasses.asdict(Sampling())}
    OmegaConf.register_new_resolver("expanduser", lambda path: os.path.expanduser(str(path)), replace=True)  # noqa: PTH111
    OmegaConf.register_new_resolver("count_devices", _count_devices, replace=True)
    ConfigStore.instance().store("training_settings", defaults)


def _cached_releases() -> str:
    from sepconv_lab.checkpoints.released import kept_path, releases

    return "".join(f",{name}" for name in releases() if kept_path(name).exists())


def explain(error: Exception) -> str:
    message = first_line(error)
    if isinstance(error, MissingConfigException):
        missing = error.missing_cfg_file or ""
        if extra := _EXTRAS.get(missing.rpartition("/")[2]):
            return f"this needs sepconv-lab's `{extra}` extra: pip install '.[{extra}]'"
        group, _, option = missing.rpartition("/")
        return f"unknown {group} {option!r}: choose from {', '.join(error.options)}" if error.options else message
    if isinstance(error, OverrideParseException):
        return f"cannot read the argument {error.override!r}: write key=value, or \"key='a (1)'\"; see --help"
    if found := re.match(r"Could not override '(.*?)'", message):
        return unknown_key(found[1])
    if message.startswith("Ambiguous value"):
        return f"{message.rstrip('.')}: add -m to run each value, or write a list as key=[a,b]"
    return message
