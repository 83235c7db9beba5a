"""Where the built-in configs are, and reading a YAML file as people save them."""

from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from sepconv_lab.data.lists import read_text
from sepconv_lab.errors import InputError


def resource_root() -> Path:
    """The folder with conf/ and sweeps/: inside an installed package, or at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "resources" if (package / "resources").is_dir() else package.parents[1]


def load_yaml(path: Path) -> Any:
    text = read_text(path)
    try:
        return OmegaConf.create(text)
    except Exception as error:  # YAML's, OmegaConf's, or an assertion if the file is a bare value.
        raise InputError(f"{path} is not a YAML config: {' '.join(str(error).split())}") from error


def read_yaml(path: Path) -> dict[str, Any]:
    """A file's own keys, with nothing composed or resolved."""
    if not isinstance(content := OmegaConf.to_container(load_yaml(path)), dict):
        raise InputError(f"{path} is not a YAML config: it holds a list, not keys")
    return {str(key): value for key, value in content.items()}


def group_options(group: str) -> dict[str, Path]:
    return {path.stem: path for path in sorted((resource_root() / "conf" / group).glob("*.yaml"))}
