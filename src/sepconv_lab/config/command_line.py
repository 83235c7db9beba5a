"""The command line as people and W&B's agent write it, turned into Hydra's."""

import re
from itertools import accumulate, pairwise
from pathlib import Path

from sepconv_lab.config.files import resource_root
from sepconv_lab.config.saved_runs import GROUPS
from sepconv_lab.errors import InputError
from sepconv_lab.limits import MAX_CONFIG_DEPTH

_HYDRAS_FLAGS = {
    "cfg", "config-dir", "config-name", "config-path", "experimental-rerun", "help", "hydra-help", "info", "multirun",
    "package", "resolve", "run", "shell-completion", "version",
}  # fmt: skip
# Any argument of the Trainer or of a user's class may be given, though the configs list few.
_OPEN = (
    "trainer.",
    "method.model.",
    "method.arguments.",
    "architecture.",
    "loss.",
    "augmentation.",
    "optimizer.schedule.",
)
_FOLDER_FLAGS, _NAME_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp"), ("--config-name", "-cn")


def as_overrides(arguments: list[str]) -> list[str]:
    for each in arguments:  # Hydra's parser recurses.
        depths = accumulate((character in "[{(") - (character in "]})") for character in each)
        if max(depths, default=0) > MAX_CONFIG_DEPTH or each.partition("=")[0].count(".") > MAX_CONFIG_DEPTH:
            raise InputError(f"the argument {each[:40]}... is nested past the limit of {MAX_CONFIG_DEPTH} levels")
    words = (f"+{each}" if each.startswith("augmentation=") else each for each in map(_from_flag, arguments))
    return [f"++{each}" if each.startswith(_OPEN) else each for each in words]


def _from_flag(argument: str) -> str:
    """An agent passes `--key=value`, with values as Python prints them."""
    found = re.fullmatch(r"--(\+*[A-Za-z_][\w./]*)=(.*)", argument, re.DOTALL)
    if not found or found[1] in _HYDRAS_FLAGS:
        return argument
    key, value = found[1], "null" if found[2] == "None" else found[2]
    is_added = key not in GROUPS and key in ("technique", *(each.name for each in (resource_root() / "conf").iterdir()))
    return f"{'+' * is_added}{key}={value}"


def take_saved_run(arguments: list[str]) -> tuple[list[str], Path | None]:
    """`from_run=RUN`, or Hydra's flags on a run's folder, where our own `config` would hide the run's."""
    rest, folder, name = [], None, "config"
    words = iter(word for each in arguments for word in (each.split("=", 1) if each.startswith("-") else [each]))
    for word in words:
        if word.startswith("from_run="):
            folder = Path(word.partition("=")[2].strip("'\"")).expanduser()
        elif word in _NAME_FLAGS:
            name = next(words, "")
        elif word in _FOLDER_FLAGS:
            if ((path := Path(next(words, ""))) / "run.json").is_file():
                folder = path
            else:
                rest += [word, str(path)]
        else:
            rest.append(word)
    if folder is None:
        _refuse_a_hidden_config(arguments, rest, name)
        return arguments, None
    for group in (word.partition("=")[0] for word in rest):
        if group in GROUPS:
            raise InputError(f"{group}= cannot be chosen again for a saved run: set its keys one by one")
    return rest, folder


def _refuse_a_hidden_config(arguments: list[str], rest: list[str], name: str) -> None:
    is_asked_for = any(each.startswith(_NAME_FLAGS) for each in arguments) and name.removesuffix(".yaml") == "config"
    for flag, folder in pairwise(rest):
        if is_asked_for and flag in _FOLDER_FLAGS[:2] and Path(folder, "config.yaml").is_file():
            raise InputError(f"the package's config.yaml hides the one in {folder}: rename yours, or use from_run=RUN")
