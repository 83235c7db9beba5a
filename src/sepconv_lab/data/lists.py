"""A data set's list files."""

from pathlib import Path

from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.text import read_text


def read_list(path: Path) -> list[str]:
    """Relative paths, one a line, each once."""
    entries = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        parts = [part for part in line.strip().strip('"').replace("\\", "/").split("/") if part not in ("", ".")]
        if ".." in parts:
            raise InputError(f"{path}, line {number}: {line.strip()!r} is not a path inside the data set")
        if parts and not parts[0].startswith("#"):
            entries.append("/".join(parts))
    return list(dict.fromkeys(entries))
