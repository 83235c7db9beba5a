"""The keys that have been logged from a folder, so that a dashboard can have a panel for each and for no other."""

import contextlib
from collections.abc import Iterable
from pathlib import Path

from sepconv_lab.runs.folder import read, write
from sepconv_lab.utils.errors import InputError

FILE = "wandb/keys.json"


def add(folder: Path, destination: str, keys: Iterable[str]) -> None:
    with contextlib.suppress(OSError):
        known = _read(folder / FILE)
        known[destination] = sorted({*known.get(destination, ()), *keys})
        write(folder / FILE, {"destinations": known})


def under(root: Path, destination: str | None) -> set[str]:
    """Of this folder, and of the runs and sweeps in it. With no destination, those for any."""
    paths = [root / FILE, *root.glob(f"*/{FILE}"), *root.glob(f"sweeps/*/{FILE}")]
    found = set()
    for path in paths:
        for name, keys in _read(path).items():
            if destination in (None, name):
                found.update(keys)
    return found


def _read(path: Path) -> dict[str, list[str]]:
    try:
        return read(path).get("destinations", {})
    except InputError:  # It only costs a panel.
        return {}
