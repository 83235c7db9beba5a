"""Aliases of aliases multiply, as do interpolations, so a few lines can stand for billions of values."""

import contextlib
from collections.abc import Iterator
from typing import Any

import yaml
from omegaconf.base import Container
from omegaconf.errors import InterpolationResolutionError

from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.limits import (
    MAX_CONFIG_DEPTH,
    MAX_CONFIG_VALUES,
    MAX_INTERPOLATED_CHARACTERS,
    MAX_INTERPOLATION_DEPTH,
)

_LEAST_COST = 200  # In characters, of one interpolation: a short one takes time too.


def check_aliases(text: str) -> None:
    """Counts the values of a YAML text without expanding them."""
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


@contextlib.contextmanager
def limited_interpolations() -> Iterator[None]:
    """Counts what OmegaConf expands while it does so, however that is spelt. It has no public hook for this."""
    resolve = Container._resolve_interpolation_from_parse_tree
    characters = 0
    depth = 0

    def counted(*arguments: Any, **named: Any) -> Any:
        nonlocal characters, depth
        if characters > MAX_INTERPOLATED_CHARACTERS or depth > MAX_INTERPOLATION_DEPTH:
            raise InterpolationResolutionError(
                f"its interpolations expand past the limit of {MAX_INTERPOLATED_CHARACTERS:,} characters "
                f"or {MAX_INTERPOLATION_DEPTH} levels"
            )
        depth += 1
        try:
            resolved = resolve(*arguments, **named)
        finally:
            depth -= 1
        characters += max(len(str(resolved)), _LEAST_COST)
        return resolved

    Container._resolve_interpolation_from_parse_tree = counted  # type: ignore[method-assign]
    try:
        yield
    finally:
        Container._resolve_interpolation_from_parse_tree = resolve  # type: ignore[method-assign]
