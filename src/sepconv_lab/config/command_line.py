"""The command line as people and W&B's agent write it, turned into Hydra's."""

import argparse
import re
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser

from sepconv_lab.config.files import resource_root
from sepconv_lab.config.saved_runs import GROUPS
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.limits import MAX_CONFIG_DEPTH

_HYDRAS_FLAGS = ("cfg", "help", "info", "multirun", "package", "resolve", "run", "version")
# Any argument of the Trainer or of a user's class may be given, though the configs list few.
_OPEN_SECTIONS = (
    "trainer.",
    "method.model.",
    "method.arguments.",
    "architecture.",
    "loss.",
    "augmentation.",
    "optimizer.schedule.",
)


def as_overrides(arguments: list[str]) -> list[str]:
    overrides = []
    for argument in arguments:
        _check_nesting(argument)
        override = _from_agents_flag(argument)
        if override.startswith("augmentation="):  # Our config has no such group to choose from again.
            override = f"+{override}"
        elif override.startswith(_OPEN_SECTIONS):
            override = f"++{override}"
        overrides.append(override)
    return overrides


def _check_nesting(argument: str) -> None:
    """Hydra's parser recurses."""
    deepest = argument.partition("=")[0].count(".")
    depth = 0
    for character in argument:
        if character in "[{(":
            depth += 1
        elif character in "]})":
            depth -= 1
        deepest = max(deepest, depth)
    if deepest > MAX_CONFIG_DEPTH:
        raise InputError(f"the argument {argument[:40]}... is nested past the limit of {MAX_CONFIG_DEPTH} levels")


def _from_agents_flag(argument: str) -> str:
    """An agent passes `--key=value`, with values as Python prints them."""
    flag = re.fullmatch(r"--(\+*[A-Za-z_][\w./]*)=(.*)", argument, re.DOTALL)
    if not flag or flag[1] in _HYDRAS_FLAGS:
        return argument
    key, value = flag.groups()
    if value == "None":
        value = "null"
    groups = [path.name for path in (resource_root() / "conf").iterdir()]
    if key in groups and key not in GROUPS:
        return f"+{key}={value}"
    return f"{key}={value}"


def take_saved_run(arguments: list[str]) -> tuple[list[str], Path | None]:
    """The other arguments, and the folder that `from_run=` names."""
    rest = []
    folder = None
    for argument in arguments:
        key, _, value = argument.partition("=")
        if key == "from_run":
            folder = Path(value.strip("'\"")).expanduser()
        else:
            rest.append(argument)
    if folder is None:
        return arguments, None
    for argument in rest:
        key = argument.partition("=")[0]
        if key in GROUPS:
            raise InputError(f"{key}= cannot be chosen again for a saved run: set its keys one by one")
    return rest, folder


def _config_flags(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd", nargs="?")
    parser.add_argument("--config-name", "-cn", nargs="?")
    parser.add_argument("--cfg", "-c", nargs="?")  # Or it would be taken for the start of those two.
    return parser.parse_known_args(arguments)[0]


def code_folders(arguments: list[str]) -> list[Path]:
    """Those that the command itself names."""
    names = [_config_flags(arguments).config_dir]
    for argument in arguments:
        if argument.startswith("code_path="):
            value = OverridesParser.create().parse_overrides([argument])[0].value()
            names += value if isinstance(value, list) else [value]
    return [Path(str(name)).expanduser() for name in names if name is not None]


def refuse_a_hidden_config(arguments: list[str]) -> None:
    """Hydra looks in our own folder first, so it would quietly take our `config.yaml` for the user's."""
    flags = _config_flags(arguments)
    if flags.config_dir is None or flags.config_name not in ("config", "config.yaml"):
        return
    if Path(flags.config_dir, "config.yaml").is_file():
        raise InputError(
            f"the package's config.yaml hides the one in {flags.config_dir}: rename yours, or use from_run=RUN"
        )
