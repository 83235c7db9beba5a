"""Hydra's errors, as one line each."""

import re

from hydra.errors import MissingConfigException, OverrideParseException

from sepconv_lab.errors import first_line
from sepconv_lab.experiments.parsing import unknown_key

_EXTRAS = {"joblib": "joblib", "submitit_slurm": "slurm", "submitit_local": "slurm", "optuna": "optuna"}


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
