"""Text files as people save them."""

import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import charset_normalizer

from sepconv_lab.utils.errors import InputError

# The last two are known by their marks. Given encodings that have none, it takes some short UTF-8 files for those.
_ENCODINGS = ["utf_8", "utf_16", "utf_32"]
# A second byte-order mark, the end of a DOS file, and what UTF-16 with no mark puts between ASCII's characters.
_NOT_TEXT = dict.fromkeys(map(ord, "\ufeff\x1a\0"))


def read_text(path: Path) -> str:
    text = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS).best()
    if text is None:
        raise InputError(f"{path} is not text in UTF-8 or UTF-16: save it as UTF-8")
    return str(text).translate(_NOT_TEXT)


def shell_command(words: Sequence[str]) -> str:
    """To be pasted into this system's shell."""
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)
