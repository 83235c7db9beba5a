"""Writing files where the user may have their own. We replace only what we wrote, and nobody has edited since."""

import contextlib
import hashlib
from collections.abc import Mapping
from pathlib import Path

from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError


def refuse_to_replace(path: Path) -> None:
    if path.exists() and not (path.is_file() and _receipt(storage.file_digest(path)).exists()):
        raise InputError(f"{path} exists, and is not as sepconv-lab wrote it: add --overwrite to replace it")


def write_outputs(files: Mapping[Path, bytes], overwrite: bool) -> None:
    """All of them, or none if one is refused."""
    if not overwrite:
        for path in files:
            refuse_to_replace(path)
    for path, content in files.items():
        receipt = _receipt(hashlib.sha256(content).hexdigest())
        with contextlib.suppress(OSError):  # Without it, the next command only asks for --overwrite.
            receipt.parent.mkdir(parents=True, exist_ok=True)
            receipt.touch()
        storage.write_bytes(path, content)


def _receipt(digest: str) -> Path:
    """In the cache, so that nothing is left beside a paper's figures."""
    return storage.cache_root() / "written-1" / digest
