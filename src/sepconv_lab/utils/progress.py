"""The terminal: progress bars that also read well in a log file, messages, and tables."""

import logging
import os
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from tqdm import tqdm


def progress(items: Iterable[Any] | None = None, **options: Any) -> "tqdm[Any]":
    """Drawn by the first process only, after a second, and seldom when nobody is watching."""
    interval = 0.3 if sys.stderr.isatty() else 15.0
    quiet = options.pop("disable", False) or os.environ.get("RANK", "0") != "0"
    return tqdm(items, mininterval=interval, maxinterval=60, delay=1, dynamic_ncols=True, disable=quiet, **options)


class _TerminalHandler(logging.Handler):
    """Writes above any progress bar, and keeps tracebacks for log files."""

    def emit(self, record: logging.LogRecord) -> None:
        if not getattr(record, "file_only", False) and (
            os.environ.get("RANK", "0") == "0" or record.levelno >= logging.ERROR
        ):
            prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
            if record.levelno >= logging.ERROR:  # Whatever was in progress has ended, and must not draw over this.
                for bar in list(getattr(tqdm, "_instances", ())):
                    bar.close()
            # Bars that are still waiting to appear are left alone, or this would draw them.
            drawn = any(
                bar.last_print_t > bar.start_t
                for bar in list(getattr(tqdm, "_instances", ()))
                if hasattr(bar, "start_t")
            )
            (tqdm.write if drawn else print)(prefix + record.getMessage(), file=sys.stderr)


def log_to_terminal() -> None:
    """For our own commands. A program that imports the package keeps its own logging."""
    logger = logging.getLogger("sepconv_lab")
    if not any(isinstance(handler, _TerminalHandler) for handler in logger.handlers):
        logger.addHandler(_TerminalHandler())
    logger.setLevel(logging.INFO)
    logger.propagate = False
    for name in ("matplotlib", "fontTools"):  # They draw a report, and Hydra would print their INFO messages.
        logging.getLogger(name).setLevel(logging.WARNING)
    logging.getLogger("hydra.utils").setLevel(logging.CRITICAL)  # It logs each error that it also raises.


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def aligned(rows: Sequence[Sequence[str]], left_columns: int = 1) -> str:
    """A table for the terminal, whose first row is the heading."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(width) if index < left_columns else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in [rows[0], ["-" * width for width in widths], *rows[1:]]
    ]
    return "\n".join(lines)
