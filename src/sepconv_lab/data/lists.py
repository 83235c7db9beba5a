"""Text files as people save them."""

import codecs
from pathlib import Path

from sepconv_lab.errors import InputError

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:2]:  # UTF-16 with no mark.
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not text in UTF-8 or UTF-16: save it as UTF-8") from error


def read_list(path: Path) -> list[str]:
    """Relative paths, one a line, each once."""
    entries = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        parts = [part for part in line.strip().strip('"').replace("\\", "/").split("/") if part not in ("", ".")]
        if ".." in parts or "\0" in line:
            raise InputError(f"{path}, line {number}: {line.strip()!r} is not a path inside the data set")
        if parts and not parts[0].startswith("#"):
            entries.append("/".join(parts))
    return list(dict.fromkeys(entries))
