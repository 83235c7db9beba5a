"""A data set's list files."""

import re
from pathlib import Path

from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.text import read_text

_COMMENT = re.compile(r"(^|\s)#.*")
_SEPARATORS = re.compile(r"[\s,;]")


def read_list(path: Path, folder: Path) -> list[str]:
    """Sequences inside `folder`, one a line, each once. They need not all be there."""
    entries = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        text = _COMMENT.sub("", line).strip().strip(",;").strip().strip("\"'")
        parts = [part for part in text.replace("\\", "/").split("/") if part not in ("", ".")]
        if folder.name in parts:  # As `find` writes it, from any folder above.
            parts = parts[len(parts) - parts[::-1].index(folder.name) :]
        if parts and parts[-1].lower().endswith(".png"):  # One of the sequence's frames.
            parts.pop()

        entry = "/".join(parts)
        if ".." in parts or (_SEPARATORS.search(text) and not (folder / entry).is_dir()):
            raise InputError(f"{path}, line {number}: {line.strip()!r} is not the name of one sequence in {folder}")
        if entry:
            entries.append(entry)
    return list(dict.fromkeys(entries))
