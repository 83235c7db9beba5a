"""Tells which files of the package differ from its release, by their syntax trees.

Comments, docstrings and layout do not count. `released.json` holds the digests that the package was released with, and
`python -m sepconv_lab.utils.source` writes it anew.
"""

import ast
import functools
import hashlib
import json
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).resolve().parents[1]
MANIFEST = PACKAGE / "released.json"
_NEITHER_TRAINS_NOR_SCORES = ("report", "convert", "cli")
# Raise it in a release that changes what the same settings train, and say how in `runs.migrations.training_kinds`.
TRAINING_VERSION = 2

Edits = dict[str, str]  # The digest of each file that differs, by its path. That of a deleted one is empty.


@functools.lru_cache(maxsize=1024)
def syntax_digest(source: bytes) -> str:
    """Returns a digest of what Python code does, which is the same on every version of Python."""
    try:
        content = repr(_plain(ast.parse(source))).encode()
    except (SyntaxError, ValueError):  # Such as a compiled extension.
        content = source
    return hashlib.sha256(content).hexdigest()[:16]


def _plain(node: Any) -> Any:
    """Returns a syntax tree as nested lists, without docstrings, or the empty fields that Python keeps adding."""
    if isinstance(node, list):
        return [_plain(item) for item in node if not _is_bare_text(item)]
    if not isinstance(node, ast.AST):
        return ascii(node)
    fields = []
    for name, value in ast.iter_fields(node):
        if value is not None and value != [] and name != "kind":  # `kind` is the u of u"text".
            fields.append((name, _plain(value)))
    return type(node).__name__, fields


def _is_bare_text(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant) and isinstance(node.value.value, str)


def _bytes_digest(source: bytes) -> str:
    return hashlib.sha256(source.replace(b"\r\n", b"\n")).hexdigest()[:16]


def package_files() -> dict[str, Path]:
    """Returns the files that may train or score, by their paths in the package."""
    files = {}
    for path in sorted(PACKAGE.rglob("*.py")):
        parts = path.relative_to(PACKAGE).parts
        if parts[0] not in _NEITHER_TRAINS_NOR_SCORES and path.is_file():
            files["/".join(parts)] = path
    return files


@functools.cache
def package_edits() -> Edits:
    """Returns the files that compute something else than the release's, as they were when this was first asked."""
    released = json.loads(MANIFEST.read_bytes())
    files = package_files()
    edits = {name: "" for name in released if name not in files}
    for name, path in files.items():
        source = path.read_bytes()
        released_bytes, released_syntax = released.get(name, " ").split(" ")
        if _bytes_digest(source) == released_bytes:  # Parsing all of them would take a second.
            continue
        digest = syntax_digest(source)
        if digest != released_syntax:
            edits[name] = digest
    return edits


def source_digest() -> str:
    """Returns one digest of all that trains and scores, whichever release it is and however it is edited."""
    released = json.loads(MANIFEST.read_bytes())
    digests = {name: both.split(" ")[1] for name, both in released.items()} | package_edits()
    return hashlib.sha256(json.dumps(digests, sort_keys=True).encode()).hexdigest()[:16]


def manifest() -> dict[str, str]:
    """Returns what `released.json` would hold if the package were released as it is."""
    digests = {}
    for name, path in package_files().items():
        source = path.read_bytes()
        digests[name] = f"{_bytes_digest(source)} {syntax_digest(source)}"
    return digests


if __name__ == "__main__":
    MANIFEST.write_text(json.dumps(manifest(), indent=0) + "\n")
