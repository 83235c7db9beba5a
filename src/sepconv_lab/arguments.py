"""The argument parser of the tools that take ordinary flags."""

import argparse
from typing import NoReturn

from sepconv_lab.errors import InputError


class Parser(argparse.ArgumentParser):
    """Its errors are one line. Flags cannot be abbreviated, since a later flag could then break a script."""

    def __init__(self, tool: str, description: str, examples: str | None = None) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(
            f"sepconv-lab {tool}", None, description, examples, formatter_class=formatter, allow_abbrev=False
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")
