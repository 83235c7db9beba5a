"""Users' Python files: importing those that they name, and telling when one has changed."""

import ast
import contextlib
import hashlib
import importlib
import inspect
import sys
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from sepconv_lab.utils.errors import InputError, describe

# Their versions are recorded, and a run may move between them.
_FRAMEWORKS = {
    "sepconv_lab",
    "torch",
    "torchmetrics",
    "pytorch_lightning",
    "lightning_fabric",
    *sys.stdlib_module_names,
}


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
    first = Path(str(module.__file__))
    root = first.parents[module.__name__.count(".") + (first.stem == "__init__")]
    package = module.__name__.partition(".")[0] if _is_library(first) else None
    roots = [root] if package else [root, *(Path(each) for each in sys.path if not _is_library(Path(each).absolute()))]
    found = [first]
    for path in found:
        found += [each for each in dict.fromkeys(_imported(path, roots, package)) if each not in found]
    return found


def _imported(path: Path, roots: list[Path], only_package: str | None) -> Iterator[Path]:
    try:
        tree = ast.parse(path.read_bytes())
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
    digests = sorted({hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).digest() for path in files})
    return hashlib.sha256(b"".join(digests)).hexdigest()[:16]
