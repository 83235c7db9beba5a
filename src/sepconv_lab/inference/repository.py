"""Someone's repository, imported so that its `models` and `utils` meet no other's."""

import contextlib
import importlib
import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pathlib import Path
from types import ModuleType

from sepconv_lab.utils.errors import InputError


class Repository:
    def __init__(self, path: Path) -> None:
        if not path.is_dir():
            raise InputError(f"method.path is not a folder: {path}")
        self.path, self.modules = path.resolve(), dict[str, ModuleType]()
        self.names = {each.stem for each in self.path.iterdir() if each.suffix == ".py" or any(each.glob("*.py"))}
        self.names -= {*sys.stdlib_module_names, "torch", "sepconv_lab"}
        if (self.path / "__init__.py").is_file():
            # A package's own modules can then be named without running its `__init__`, which may need a host program.
            spec = ModuleSpec(self.path.name, None, is_package=True)
            spec.submodule_search_locations = [str(self.path)]
            self.modules[self.path.name] = module_from_spec(spec)
            self.names.add(self.path.name)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Around every call too, since research code imports in the middle of `forward`."""
        hidden, search_path = self._take_out(), sys.path[:]
        sys.modules.update(self.modules)
        sys.path.insert(0, str(self.path))
        if not self.modules:
            importlib.invalidate_caches()
        try:
            yield
        finally:
            self.modules, sys.path[:] = self._take_out(), search_path
            sys.modules.update(hidden)

    def _take_out(self) -> dict[str, ModuleType]:
        return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in self.names}
