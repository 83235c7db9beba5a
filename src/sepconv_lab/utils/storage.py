"""Atomic writes, versioned JSON, digests and the cache folder."""

import contextlib
import hashlib
import json
import os
import sys
import time
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from sepconv_lab.utils.errors import InputError, first_line
from sepconv_lab.utils.limits import MAX_RECORD_DEPTH

_WINDOWS_RETRY_SECONDS = (0.02, 0.1, 0.3, 1, 3)


def cache_root() -> Path:
    """Where everything that can be made again is kept."""
    if chosen := os.environ.get("SEPCONV_LAB_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sepconv-lab"


def replace(source: Path, target: Path) -> Path:
    """Windows refuses while anything has either open, which a report, an indexer or a virus scanner does briefly."""
    for delay in _WINDOWS_RETRY_SECONDS if sys.platform == "win32" else ():
        try:
            return source.replace(target)
        except PermissionError:
            time.sleep(delay)
    return source.replace(target)


@contextlib.contextmanager
def atomic_path(path: Path, is_locked: bool = False) -> Iterator[Path]:
    """Yield a temporary name that becomes `path`, flushed to disk, only if the block succeeds.

    The holder of a lock always gets the same name, and so overwrites what a killed writer left.
    """
    partial = path.with_name(f".{path.name[:48]}.{'locked' if is_locked else uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        replace(partial, path)
    except OSError as error:
        if error.filename is None or str(error.filename) == str(partial):
            error.filename = str(path)  # A failed write() names no file, or one that the user never chose.
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def remove_partials(folder: Path) -> None:
    """Delete what killed writers left. The caller must hold the lock on what they were writing."""
    for partial in folder.rglob(".*.partial"):
        partial.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    with atomic_path(path) as partial:
        partial.write_bytes(content)


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_bytes(path, (json.dumps(content, indent=1, allow_nan=False) + "\n").encode())


def read_json(path: Path, newest_format: int) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {first_line(error)}") from error
    if not isinstance(content, dict) or not isinstance(content.get("format"), int):
        raise InputError(f"{path} was not written by sepconv-lab: it has no format version")
    check_format(path, content["format"], newest_format)
    check_depth(path, content)
    return content


def check_depth(path: Path, content: Any) -> None:
    """Refuses JSON that is nested too deeply for the functions that walk it."""
    level = [content]
    for _ in range(MAX_RECORD_DEPTH):
        below: list[Any] = []
        for value in level:
            if isinstance(value, dict):
                below += value.values()
            elif isinstance(value, list):
                below += value
        level = below
    if level:
        raise InputError(f"{path} is nested past the limit of {MAX_RECORD_DEPTH} levels")


class NewerFormatError(InputError):
    """The file is sound but from a later release, so it must never be treated as damaged."""


def check_format(path: Path, found: int, newest: int) -> None:
    if found > newest:
        raise NewerFormatError(f"{path} has format {found}, and this release reads up to {newest}: upgrade sepconv-lab")


def digest(content: object) -> str:
    """SHA-256 of JSON-like data, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def file_digest(*paths: Path, then: bytes = b"") -> str:
    state = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            while block := file.read(1 << 20):
                state.update(block)
    state.update(then)
    return state.hexdigest()


def flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        yield from flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else [(prefix + key, value)]
