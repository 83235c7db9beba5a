"""`sepconv_lab.run` and `sepconv_lab.results`."""

import contextvars
import logging
import os
from pathlib import Path
from typing import Any

from sepconv_lab import runs
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.user_code import needs_restart


class _Errors(logging.Handler):
    """A sweep logs why it ends, since Hydra lets no exception out of it."""

    last = ""

    def emit(self, record: logging.LogRecord) -> None:
        self.last = record.getMessage()


def run(*overrides: str) -> Any:
    """The command line, with one argument for each override. It returns the run's `results.json`.

    A sweep returns a list, with one for each job. A run with no benchmarks, or a dry run, returns an empty dictionary.
    """
    from sepconv_lab import program
    from sepconv_lab.jobs.sweep_progress import RESULTS
    from sepconv_lab.runs.provenance import IS_CALLED_FROM_PYTHON, edited_package_file
    from sepconv_lab.utils.progress import log_to_terminal

    if wrong := [each for each in overrides if not isinstance(each, str)]:
        raise InputError(f"run takes each override as text, such as run('seed=1'), not a {type(wrong[0]).__name__}")
    arguments, logger, errors = (
        list(overrides),
        logging.getLogger("sepconv_lab"),
        _Errors(logging.ERROR),
    )
    before, context, paths = (
        (logger.handlers[:], logger.level, logger.propagate),
        contextvars.copy_context(),
        list[Path](),
    )
    edited = edited_package_file()
    if edited:
        raise needs_restart(edited)
    context.run(RESULTS.set, paths)
    context.run(IS_CALLED_FROM_PYTHON.set, True)
    log_to_terminal()
    logger.addHandler(errors)
    try:
        context.run(program.main, arguments)
    except SystemExit as stop:
        if isinstance(stop.code, int) and stop.code > 128:  # A signal, after which the training was saved.
            raise KeyboardInterrupt from None
        if stop.code:
            raise InputError(errors.last or f"the command ended with status {stop.code}") from None
    finally:
        logger.handlers, level, logger.propagate = before
        logger.setLevel(level)
    found = list(map(runs.read, paths))
    is_sweep = any(each in ("-m", "--multirun") or each.startswith("+sweeps=") for each in arguments)
    return found if is_sweep or len(found) > 1 else next(iter(found), {})


def results(path: str | os.PathLike[str] = "runs") -> list[dict[str, Any]]:
    """One flat row for each run, ensemble and benchmark under a folder or in an archive, for `pandas.DataFrame`."""
    from sepconv_lab.report.pooling import find_runs
    from sepconv_lab.report.records import score_rows

    return list(score_rows(find_runs([Path(path).expanduser()])))
