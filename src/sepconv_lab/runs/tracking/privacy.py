"""What W&B is sent in place of the user's own paths and clips' names. docs/sweeps.md lists all that it gets."""

import os
import re
from pathlib import Path
from typing import Any

from sepconv_lab.utils import storage

# W&B would add the host's name, the command line, the folders of the program and of Python, and the git remote.
QUIET_SETTINGS: dict[str, Any] = {
    "host": "hidden",
    "program": "sepconv-lab",
    "disable_code": True,
    "disable_git": True,
    "disable_job_creation": True,
    "save_code": False,
    "x_disable_meta": True,
    "x_disable_machine_info": True,
    "x_save_requirements": False,
}

_KEY_OF_A_PATH = re.compile(r"(root|path|dir|folder|file|clip|video)s?$")
_FILE_NAME = re.compile(r"[/\\]|\.(mp4|mov|mkv|avi|webm|m4v|mts|png|jpe?g|tiff?|txt|csv|json|npy)$", re.IGNORECASE)
_DIGEST = re.compile(r"[0-9a-f]{16,}")


def alias(fingerprint: str) -> str:
    """For a benchmark of the user's own, which has the name of its folder or clip."""
    return f"own_{fingerprint[:6]}"


def without_paths(value: Any, key: str = "") -> Any:
    """Each becomes a short digest, so that runs which differ in one can still be told apart."""
    if isinstance(value, dict):
        return {name: without_paths(inner, f"{key}.{name}") for name, inner in value.items()}
    if isinstance(value, list | tuple):
        return [without_paths(inner, key) for inner in value]
    if isinstance(value, str | Path) and _is_path(value, key):
        return f"path-{storage.digest(str(value))[:6]}"
    return str(value) if isinstance(value, Path) else value


def _is_path(value: str | Path, key: str) -> bool:
    text = str(value)
    if _DIGEST.fullmatch(text):
        return False
    if _FILE_NAME.search(text) or _KEY_OF_A_PATH.search(key):
        return True
    may_be_one = isinstance(value, Path) or (key.startswith(".data.") and key != ".data.name")
    return may_be_one and os.path.exists(text)  # noqa: PTH110  # Unlike pathlib, it takes any text.
