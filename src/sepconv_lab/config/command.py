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
        pairs = (re.fullmatch(r"\+{0,2}([^=~]+)=(.*)", each, re.DOTALL) for each in hydra.overrides.task)
        sources = hydra.runtime.config_sources
        return cls(
            {found[1]: found[2] for found in pairs if found},
            dict(hydra.runtime.choices),
            [Path(each.path) for each in sources if each.schema == "file" and each.provider != "main"],
        )

    def sets(self, key: str) -> bool:
        """That key, or one under it."""
        return any(each == key or each.startswith(f"{key}.") for each in self.keys)
