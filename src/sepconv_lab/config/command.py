"""What the command itself says, which the composed config no longer shows."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Command:
    keys: dict[str, str] = field(default_factory=dict)  # Those that it sets, with their values as they were typed.
    choices: dict[str, Any] = field(default_factory=dict)  # The option of each config group.
    folders: list[Path] = field(default_factory=list)  # From --config-dir, and the like.

    @classmethod
    def of(cls, hydra: Any) -> "Command":
        keys = {}
        for override in hydra.overrides.task:
            assignment = re.fullmatch(r"\+{0,2}([^=~]+)=(.*)", override, re.DOTALL)
            if assignment:
                keys[assignment[1]] = assignment[2]
        folders = []
        for source in hydra.runtime.config_sources:
            if source.schema == "file" and source.provider != "main":
                folders.append(Path(source.path))
        return cls(keys, dict(hydra.runtime.choices), folders)
