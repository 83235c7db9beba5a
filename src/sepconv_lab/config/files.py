"""Where the built-in configs are, and reading a YAML file as people save them."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from sepconv_lab.data.lists import read_text
from sepconv_lab.errors import InputError
from sepconv_lab.limits import MAX_CONFIG_DEPTH, MAX_CONFIG_VALUES


def resource_root() -> Path:
    """The folder with conf/ and sweeps/: inside an installed package, or at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "resources" if (package / "resources").is_dir() else package.parents[1]


def load_yaml(path: Path) -> Any:
    # Text that is pasted from a page has no-break spaces, which YAML would take for part of a key.
    text = re.sub(
        r"(?m)^[ \xa0]+|[ \xa0]*:[ \xa0]+|(?<=-)\xa0|[ \xa0]+(?=#|\r?$)",
        lambda gap: gap[0].replace("\xa0", " "),
        read_text(path),
    )
    try:
        _check_expansion(yaml.parse(text, yaml.SafeLoader))
        return OmegaConf.create(text)
    except Exception as error:  # YAML's, OmegaConf's, or an assertion if the file is a bare value.
        raise InputError(f"{path} is not a YAML config: {' '.join(str(error).split())}") from error


def _check_expansion(events: Iterable[yaml.Event]) -> None:
    """Aliases of aliases multiply, so a few lines can stand for billions of values."""
    total, sizes, opened = 0, dict[str | None, int](), list[tuple[str | None, int]]()
    for event in events:
        if isinstance(event, yaml.AliasEvent):
            total += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, total))
            sizes[event.anchor] = MAX_CONFIG_VALUES  # Until it ends, an alias of it would be endless.
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = total - before
        total += 1
        if total > MAX_CONFIG_VALUES or len(opened) > MAX_CONFIG_DEPTH:
            raise InputError(f"it expands past the limit of {MAX_CONFIG_VALUES:,} values or {MAX_CONFIG_DEPTH} levels")


def check_interpolations(config: dict[Any, Any]) -> None:
    """The same for `${key}`, in a config that is not resolved yet."""
    sizes: dict[tuple[str, ...], int] = {}

    def size(path: tuple[str, ...]) -> int:
        value: Any = config
        for count, key in enumerate(path):
            if isinstance(value, str):  # It may lead on, through an interpolation.
                return size(path[:count])
            value = _children(value).get(key)
        if path not in sizes:
            sizes[path] = 1  # OmegaConf reports a cycle.
            named = re.findall(r"\$\{(\.*)([\w.]+)\}", value) if isinstance(value, str) else []
            targets = [(*path[: -len(dots) or 0], *key.split(".")) for dots, key in named]
            sizes[path] = 1 + sum(map(size, [*targets, *((*path, key) for key in _children(value))]))
        return sizes[path]

    if size(()) > MAX_CONFIG_VALUES:
        raise InputError(f"the config's interpolations expand past the limit of {MAX_CONFIG_VALUES:,} values")


def _children(value: Any) -> dict[str, Any]:
    pairs = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    return {str(key): each for key, each in pairs}


def read_yaml(path: Path) -> dict[str, Any]:
    """A file's own keys, with nothing composed or resolved."""
    if not isinstance(content := OmegaConf.to_container(load_yaml(path)), dict):
        raise InputError(f"{path} is not a YAML config: it holds a list, not keys")
    return {str(key): value for key, value in content.items()}


def group_options(group: str) -> dict[str, Path]:
    return {path.stem: path for path in sorted((resource_root() / "conf" / group).glob("*.yaml"))}
