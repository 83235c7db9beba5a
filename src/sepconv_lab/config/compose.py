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
from sepconv_lab.config.command_line import as_overrides, code_folders, refuse_a_hidden_config, take_saved_run
from sepconv_lab.config.files import Snapshot, resource_root
from sepconv_lab.config.hydra_internals import patch_hydra
from sepconv_lab.config.messages import unknown_key
from sepconv_lab.training.settings import MotionCurriculum, Sampling
from sepconv_lab.utils import user_code
from sepconv_lab.utils.errors import InputError, first_line
from sepconv_lab.utils.variables import environment_variables

# The extra that brings each of Hydra's plugins.
_EXTRAS = {"joblib": "joblib", "submitit_slurm": "slurm", "submitit_local": "slurm", "optuna": "optuna"}


def run_hydra(task: Callable[[DictConfig], Any], arguments: list[str]) -> None:
    """Call `task` with the composed config: once, or for each job of a multirun."""
    _register()
    arguments, saved_run = take_saved_run(as_overrides(arguments))
    refuse_a_hidden_config(arguments)
    config_name = "config"
    if saved_run:
        config_name = saved_runs.register_saved(saved_run, arguments, code_folders(arguments))

    application = hydra.main(str(resource_root() / "conf"), config_name, version_base="1.3")(task)
    original_arguments = sys.argv
    sys.argv = ["sepconv-lab", *_with_mode(arguments)]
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
        sys.argv = original_arguments


def _with_mode(arguments: list[str]) -> list[str]:
    keys = {argument.partition("=")[0] for argument in arguments}
    if keys & {"--cfg", "-c"}:  # It shows one job's config.
        return [argument for argument in arguments if argument not in ("-m", "--multirun")]
    if "+sweeps" in keys:
        return ["--multirun", *arguments]
    return arguments


def compose(overrides: Sequence[str]) -> DictConfig:
    """One job's config, with Hydra's own section, and nothing run."""
    _register()
    with hydra.initialize_config_dir(str(resource_root() / "conf"), version_base="1.3"):
        return hydra.compose("config", as_overrides(list(overrides)), return_hydra_config=True)


def _register() -> None:
    patch_hydra()
    Snapshot().begin_command()
    user_code.refuse_edited(Snapshot().command)
    OmegaConf.register_new_resolver("releases_at_hand", _cached_releases, replace=True)
    OmegaConf.register_new_resolver("expanduser", _expanduser, replace=True)
    OmegaConf.register_new_resolver("count_devices", _count_devices, replace=True)

    store = ConfigStore.instance()
    defaults = {"warm_up": dataclasses.asdict(MotionCurriculum()), "sampling": dataclasses.asdict(Sampling())}
    store.store("training_settings", defaults)
    # With their parent folder on its search path, Hydra would take a checkout's benchmarks/ for a config group.
    for path in (resource_root() / "sweeps").glob("*.yaml"):
        store.store(path.stem, OmegaConf.load(path), group="sweeps", package="_global_")


def _expanduser(path: object) -> str:
    return os.path.expanduser(str(path))  # noqa: PTH111


def _count_devices(devices: object) -> int:
    """For Slurm, which must be told a number, and numbers a job's GPUs from 0."""
    if isinstance(devices, ListConfig) and list(devices) == list(range(len(devices))):
        return len(devices)
    if type(devices) is int and devices > 0:
        return devices
    raise InputError(f"trainer.devices={devices}: Slurm needs the number of GPUs on each node, such as 4")


def _cached_releases() -> str:
    from sepconv_lab.checkpoints.released import kept_path, releases  # Late, since it brings torch.

    return "".join(f",{name}" for name in releases() if kept_path(name).exists())


def explain(error: Exception) -> str:
    message = first_line(error)
    if isinstance(error, MissingConfigException):
        group, _, option = (error.missing_cfg_file or "").rpartition("/")
        if option in _EXTRAS:
            return f"this needs sepconv-lab's `{_EXTRAS[option]}` extra: pip install '.[{_EXTRAS[option]}]'"
        if error.options:
            return f"unknown {group} {option!r}: choose from {', '.join(error.options)}"
    if isinstance(error, OverrideParseException):
        return f"cannot read the argument {error.override!r}: write key=value, or \"key='a (1)'\"; see --help"
    not_overridden = re.match(r"Could not override '(.*?)'", message)
    if not_overridden:
        return unknown_key(not_overridden[1])
    if message.startswith("Ambiguous value"):
        return f"{message.rstrip('.')}: add -m to run each value, or write a list as key=[a,b]"
    return message
