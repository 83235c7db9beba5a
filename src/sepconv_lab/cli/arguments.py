"""The argument parser of the tools that take ordinary flags."""

import argparse
from typing import Any, NoReturn

from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.user_code import ACCEPTS_EDITS, import_plugin


class _Accept(argparse.Action):
    def __call__(self, *_: Any, **__: Any) -> None:
        ACCEPTS_EDITS.set(True)


class Parser(argparse.ArgumentParser):
    """Its errors are one line. Flags cannot be abbreviated, since a later flag could then break a script."""

    def __init__(self, tool: str, description: str, examples: str | None = None) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(
            f"sepconv-lab {tool}", None, description, examples, formatter_class=formatter, allow_abbrev=False
        )

    def add_destination(self) -> None:
        self.add_argument("--project", help="in W&B (default: its own setting, or else sepconv-lab)")
        self.add_argument("--entity", help="a user or team (default: yours)")

    def add_plugins(self) -> None:
        text = "a Python file or module of your own, with the architecture or technique that a checkpoint needs"
        self.add_argument("--plugin", action="append", default=[], metavar="FILE", help=text)
        text = "open a run even though such a file has been edited since it was trained"
        self.add_argument("--accept-changes", action=_Accept, nargs=0, default=argparse.SUPPRESS, help=text)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def import_plugins(names: list[str]) -> None:
    for name in names:
        import_plugin(name)
