"""Aliases of aliases multiply, as do interpolations, so a few lines can stand for billions of values.

These count them without expanding them.
"""

import re
from typing import Any

import yaml

from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.limits import MAX_CONFIG_DEPTH, MAX_CONFIG_VALUES

_Key = tuple[str, ...]


def check_aliases(text: str) -> None:
    total = 0
    sizes: dict[str | None, int] = {}  # By anchor.
    opened: list[tuple[str | None, int]] = []  # Each open collection's anchor, and the total before it.
    for event in yaml.parse(text, yaml.SafeLoader):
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
    """Of a config that is not resolved yet."""
    sizes: dict[_Key, int] = {}

    def size(key: _Key) -> int:
        value: Any = config
        for depth, name in enumerate(key):
            if isinstance(value, str):  # It may lead on, through an interpolation.
                return size(key[:depth])
            value = _children(value).get(name)
        if key not in sizes:
            sizes[key] = 1  # OmegaConf reports a cycle.
            inner_keys = [(*key, name) for name in _children(value)]
            sizes[key] = 1 + sum(map(size, _interpolated(value, key) + inner_keys))
        return sizes[key]

    if size(()) > MAX_CONFIG_VALUES:
        raise InputError(f"the config's interpolations expand past the limit of {MAX_CONFIG_VALUES:,} values")


def _interpolated(value: Any, key: _Key) -> list[_Key]:
    """The keys that the value at `key` refers to. Leading dots make one relative."""
    if not isinstance(value, str):
        return []
    targets = []
    for dots, target in re.findall(r"\$\{(\.*)([\w.]+)\}", value):
        parent = key[: -len(dots)] if dots else ()
        targets.append((*parent, *target.split(".")))
    return targets


def _children(value: Any) -> dict[str, Any]:
    if isinstance(value, list):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {}
    return {str(name): child for name, child in value.items()}
