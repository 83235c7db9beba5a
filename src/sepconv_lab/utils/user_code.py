"""Users' Python files: importing those that they name, and telling when one has changed."""

import ast
import contextlib
import hashlib
import importlib.util
import inspect
import sys
import sysconfig
import time
import traceback
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError, describe
from sepconv_lab.utils.source import syntax_digest
from sepconv_lab.utils.startup import IMPORTED_AT

# Their versions are recorded, and a run may move between them.
_FRAMEWORKS = {
    "sepconv_lab",
    "torch",
    "torchmetrics",
    "pytorch_lightning",
    "lightning_fabric",
    *sys.stdlib_module_names,
}


@dataclass(frozen=True)
class _Source:
    module: ModuleType | None  # None until something imports it.
    content: bytes


# Each file as it was imported. A run is filed under that, whatever has become of the file since.
_sources: dict[Path, _Source] = {}
_last_command = ""
ACCEPTS_EDITS = ContextVar("accepts_edits", default=False)  # By a tool's --accept-changes.
# For each digest that this process has made, that of releases before 0.2, which went by the files' bytes.
earlier_digests: dict[str, str] = {}


def add_to_path(folders: Iterable[Path]) -> None:
    """At the end, so that a user's `random.py` or `data/` hides nothing."""
    sys.path += [name for folder in folders if (name := str(folder.absolute())) not in sys.path]
    importlib.invalidate_caches()


def import_plugin(name: str) -> None:
    """A module's name, or a Python file."""
    path = Path(name).expanduser()
    if path.suffix == ".py" and not path.is_file():
        raise InputError(f"no such file: {path}")
    with explained(f"--plugin {name}"):
        add_to_path([path.parent if path.suffix == ".py" else Path.cwd()])
        module = importlib.import_module(path.stem if path.suffix == ".py" else name)
        if path.suffix == ".py" and not path.samefile(module.__file__ or "."):
            raise InputError(f"Python already has a module called {path.stem}: rename the file")


def _is_library(path: Path) -> bool:
    roots = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    return (
        any(path.is_relative_to(root) for root in (*roots, str(Path(__file__).parents[1])))
        or "site-packages" in path.parts
    )


@contextlib.contextmanager
def explained(what: str) -> Iterator[None]:
    """Turns whatever users' code raises into one line, with the last place in their files."""
    try:
        yield
    except Exception as error:
        cause = error.__cause__ if type(error).__module__.startswith("hydra") and error.__cause__ else error
        places = [(each.filename, each.lineno) for each in traceback.extract_tb(cause.__traceback__)]
        places += [(cause.filename or "", cause.lineno)] if isinstance(cause, SyntaxError) else []
        own = [
            f"{file}, line {line}: " for file, line in places if Path(file).is_file() and not _is_library(Path(file))
        ]
        raise InputError(f"{what}: {own[-1] if own else ''}{describe(cause)}") from error


def source_files(thing: Any) -> list[Path]:
    """The file that defines it, and then those of the same project that this imports, however indirectly."""
    module = inspect.getmodule(getattr(thing, "func", thing))
    if not module or not getattr(module, "__file__", None) or module.__name__.partition(".")[0] in _FRAMEWORKS:
        return []
    first = Path(str(module.__file__)).absolute()
    root = first.parents[module.__name__.count(".") + (first.stem == "__init__")]
    package = module.__name__.partition(".")[0] if _is_library(first) else None
    roots = [root] if package else [root, *(Path(each) for each in sys.path if not _is_library(Path(each).absolute()))]
    found = [first]
    modules = _imported_modules()
    for path in found:
        _remember(path, modules.get(path))
        found += [each for each in dict.fromkeys(_imported(path, roots, package)) if each not in found]
    return found


def _imported(path: Path, roots: list[Path], only_package: str | None) -> Iterator[Path]:
    try:
        tree = ast.parse(as_imported(path))
    except (SyntaxError, ValueError):  # A compiled extension, or a file that is never really imported.
        return
    for node in ast.walk(tree):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        level, base = (node.level, node.module or "") if isinstance(node, ast.ImportFrom) else (0, "")
        for names in (f"{base}.{alias.name}".strip(".").split(".") for alias in node.names):
            if not level and (names[0] in _FRAMEWORKS or only_package not in (None, names[0])):
                continue
            for root in [path.parents[level - 1]] if level else roots:
                stems = [root.joinpath(*names[:count]) for count in range(1, len(names) + 1)]
                files = (file for stem in stems for file in (stem / "__init__.py", stem.with_name(f"{stem.name}.py")))
                yield from (file.absolute() for file in files if file.is_file())


def files_of_target(path: str) -> list[Path]:
    """Returns `source_files` for a `_target_` that has been imported."""
    while path and path not in sys.modules:
        path = path.rpartition(".")[0]
    return source_files(sys.modules[path]) if path else []


def code_digest(files: Iterable[Path]) -> str:
    """Returns a digest that is the same wherever the files are, and whatever their comments and layout."""
    sources = [as_imported(path) for path in files]
    digest = storage.digest(sorted(set(map(syntax_digest, sources))))[:16]
    of_bytes = sorted({hashlib.sha256(source.replace(b"\r\n", b"\n")).digest() for source in sources})
    earlier_digests[digest] = hashlib.sha256(b"".join(of_bytes)).hexdigest()[:16]
    return digest


def digest_with_code(stored: Sequence[Path], sources: Sequence[Path]) -> str:
    """Returns one digest of some files' bytes and of what some Python files do."""
    digest = storage.file_digest(*stored, then=code_digest(sources).encode() if sources else b"")
    if sources:
        earlier_digests[digest] = storage.file_digest(*stored, then=b"".join(map(as_imported, sources)))
    return digest


def file_digests(files: Iterable[Path]) -> dict[str, str]:
    """Returns each file's digest, by the path that it is imported by."""
    return {_importable_name(path): syntax_digest(as_imported(path)) for path in files}


def _importable_name(path: Path) -> str:
    roots = [Path(folder).absolute() for folder in sys.path if path.is_relative_to(Path(folder).absolute())]
    return path.relative_to(max(roots, key=lambda root: len(root.parts), default=path.parent)).as_posix()


def copy_files(files: Iterable[Path], folder: Path) -> None:
    """Keeps the files as they were imported. Those of installed libraries are left out."""
    for path in files:
        if not _is_library(path):
            storage.write_bytes(folder / _importable_name(path), as_imported(path))


def edited_since(digests: Mapping[str, str], files: Iterable[Path]) -> list[Path]:
    """Returns the files that do something else than any of those that `file_digests` was given."""
    return [path for path in files if syntax_digest(as_imported(path)) not in digests.values()]


# What is running, where that is not what the file now holds.


def as_imported(path: Path) -> bytes:
    source = _sources.get(path)
    return source.content if source else path.read_bytes()


def _imported_modules() -> dict[Path, ModuleType]:
    modules = {}
    for module in list(sys.modules.values()):
        file = getattr(module, "__dict__", {}).get("__file__")  # A lazy module would answer `getattr` by importing.
        if isinstance(file, str):
            modules[Path(file).absolute()] = module
    return modules


def _remember(path: Path, module: ModuleType | None) -> None:
    known = _sources.get(path)
    is_same_import = known is not None and module is not None and known.module in (None, module)
    _sources[path] = _Source(module, as_imported(path) if is_same_import else path.read_bytes())


def was_saved_since_import(path: Path) -> bool:
    """Since this package was imported. A time in the future is from another clock, and says nothing."""
    return IMPORTED_AT < path.stat().st_mtime <= time.time()


def refuse_edited(command: str) -> None:
    """Each command of a long-lived process checks that it runs the files as they are, and then keeps to that."""
    global _last_command
    if command == _last_command:
        return
    imported = _imported_modules() if _sources else {}
    for path, source in list(_sources.items()):
        if path not in imported or source.module not in (None, imported[path]):  # It will be read anew.
            del _sources[path]
        elif path.is_file() and syntax_digest(path.read_bytes()) != syntax_digest(source.content):
            raise needs_restart(path)
    _last_command = command


def refuse_if_stale(thing: Any, imported_before: Iterable[str]) -> None:
    """Refuses a file that the caller imported, and may have saved again before we first saw it."""
    seen_before = set(_sources)
    for path in set(source_files(thing)) - seen_before:
        module = _sources[path].module
        if module is not None and module.__name__ in imported_before and was_saved_since_import(path):
            del _sources[path]
            raise needs_restart(path)


def needs_restart(path: Path) -> InputError:
    return InputError(f"{path} has been saved since this process began, which imported it: restart Python to run it")
