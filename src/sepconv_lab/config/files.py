"""Where the built-in configs are, and reading a YAML file as people save them."""

import re
import uuid
from pathlib import Path
from typing import Any

from hydra.core.singleton import Singleton
from omegaconf import OmegaConf

from sepconv_lab.config.expansion import check_aliases
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.text import read_text

# Where YAML needs a real space: in indentation, around a colon, after a dash, and before a comment or the line's end.
_GAPS = re.compile(r"(?m)^[ \xa0]+|[ \xa0]*:[ \xa0]+|(?<=-)\xa0|[ \xa0]+(?=#|\r?$)")


class Snapshot(metaclass=Singleton):
    """Each YAML file as a command first read it, so that an edit during a sweep reaches none of its jobs.

    Hydra's launchers send its singletons to their workers.
    """

    def __init__(self) -> None:
        self.begin_command()

    def begin_command(self) -> None:
        self.command = uuid.uuid4().hex
        self.texts: dict[Path, str] = {}

    def text(self, path: Path) -> str:
        if path.absolute() not in self.texts:
            self.texts[path.absolute()] = read_text(path)
        return self.texts[path.absolute()]


def resource_root() -> Path:
    """The folder with conf/ and sweeps/: inside an installed package, or at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    if (package / "resources").is_dir():
        return package / "resources"
    return package.parents[1]


def parse_yaml(text: str, path: Path) -> Any:
    # Text that is pasted from a page has no-break spaces, which YAML would take for part of a key.
    text = _GAPS.sub(lambda gap: gap[0].replace("\xa0", " "), text)
    try:
        check_aliases(text)
        return OmegaConf.create(text)
    except Exception as error:  # YAML's, OmegaConf's, or an assertion if the file is a bare value.
        cause = " ".join(str(error).split())
        raise InputError(f"{path} is not a YAML config: {cause}") from error


def read_yaml(path: Path) -> dict[str, Any]:
    """A file's own keys, with nothing composed or resolved."""
    content = OmegaConf.to_container(parse_yaml(Snapshot().text(path), path))
    if not isinstance(content, dict):
        raise InputError(f"{path} is not a YAML config: it holds a list, not keys")
    return {str(key): value for key, value in content.items()}


def group_options(group: str) -> dict[str, Path]:
    files = sorted((resource_root() / "conf" / group).glob("*.yaml"))
    return {path.stem: path for path in files}
