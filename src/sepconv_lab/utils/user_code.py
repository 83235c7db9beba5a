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
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from sepconv_lab.utils.errors import InputError, describe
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


def code_digest(files: Iterable[Path]) -> str:
    """The same wherever the files are, and whichever line ends Git gave them."""
    digests = sorted({hashlib.sha256(as_imported(path).replace(b"\r\n", b"\n")).digest() for path in files})
    return hashlib.sha256(b"".join(digests)).hexdigest()[:16]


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
    """Of this package. A time in the future is from another clock, and says nothing."""
    return IMPORTED_AT < path.stat().st_mtime <= time.time()


def forget_edited(command: str) -> None:
    """Each command of a long-lived process takes the files as they are when it begins, and then keeps to that."""
    global _last_command
    if command == _last_command:
        return
    _last_command = command
    if any(not path.is_file() or path.read_bytes() != source.content for path, source in _sources.items()):
        _forget(list(_sources))  # All of them, since the others may hold names from the edited one.


def forget_if_stale(thing: Any, imported_before: Iterable[str]) -> bool:
    """For files that the caller imported, and saved again before we first saw them. Returns whether there were any."""
    seen_before = set(_sources)
    files = source_files(thing)
    for path in set(files) - seen_before:
        module = _sources[path].module
        if module is not None and module.__name__ in imported_before and was_saved_since_import(path):
            _forget(files)
            return True
    return False


def _forget(files: list[Path]) -> None:
    for path in files:
        module = _sources[path].module
        if module is not None and (module.__name__ == "__main__" or _is_library(path)):
            continue  # Those cannot be imported twice.
        del _sources[path]
        if module is not None and sys.modules.get(module.__name__) is module:
            del sys.modules[module.__name__]
        with contextlib.suppress(OSError):  # Python's cache misses an edit within a second that keeps the size.
            Path(importlib.util.cache_from_source(str(path))).unlink()
