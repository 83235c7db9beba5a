"""Where Hydra finds configs, and how it reads them."""

import builtins
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import OmegaConf

from sepconv_lab.data.lists import read_text
from sepconv_lab.errors import InputError


def resource_root() -> Path:
    """The folder with conf/ and sweeps/: inside an installed package, or at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "resources" if (package / "resources").is_dir() else package.parents[1]


def _load(path: Path) -> Any:
    text = read_text(path)
    try:
        return OmegaConf.create(text)
    except Exception as error:  # YAML's, OmegaConf's, or an assertion if the file is a bare value.
        raise InputError(f"{path} is not a YAML config: {' '.join(str(error).split())}") from error


def read_yaml(path: Path) -> dict[str, Any]:
    """A file's own keys, with nothing composed or resolved."""
    if not isinstance(content := OmegaConf.to_container(_load(path)), dict):
        raise InputError(f"{path} is not a YAML config: it holds a list, not keys")
    return {str(key): value for key, value in content.items()}


class FileConfigSource(file_config_source.FileConfigSource):
    """Hydra's own reads no UTF-16, and misses the `# @package` line after a byte-order mark or `---`.

    It keeps the name of the class that it replaces, which Hydra's registry insists on.
    """

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        if not path.is_file():
            return super().load_config(config_path)
        header = self._get_header_dict(read_text(path).lstrip().removeprefix("---"))
        return ConfigResult(self.provider, f"{self.scheme()}://{self.path}", _load(path), header)


class SweepsSource(FileConfigSource):
    """Shows Hydra only `sweeps/`, or it would take a checkout's `benchmarks/` for a config group."""

    def __init__(self, provider: str, path: str) -> None:
        super().__init__(provider, path if "://" in path else f"{self.scheme()}://{path}")

    @staticmethod
    def scheme() -> str:
        return "sweeps"

    def is_group(self, config_path: str) -> bool:
        return config_path in ("", "sweeps")

    def is_config(self, config_path: str) -> bool:
        return config_path.startswith("sweeps/") and super().is_config(config_path)

    def list(self, config_path: str, results_filter: ObjectType | None) -> builtins.list[str]:
        return [name for name in super().list(config_path, results_filter) if config_path or name == "sweeps"]


class SweepsSearchPath(SearchPathPlugin):
    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        search_path.append("sepconv-lab", f"sweeps://{resource_root()}")


def _releases_at_hand() -> str:
    from sepconv_lab.models.released import kept_path, releases

    return "".join(f",{name}" for name in releases() if kept_path(name).exists())


def register() -> None:
    OmegaConf.register_new_resolver("releases_at_hand", _releases_at_hand, replace=True)
    Plugins.instance().register(SweepsSource)
    Plugins.instance().register(SweepsSearchPath)
    SourcesRegistry.instance().types["file"] = FileConfigSource
