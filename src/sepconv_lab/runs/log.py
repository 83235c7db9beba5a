"""A run's log file."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path


class _QuietFileHandler(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """On a full disk, the save that fails next says so in one line."""


@contextlib.contextmanager
def log_to_file(path: Path) -> Iterator[None]:
    """Also records the traceback of whatever ends the block."""
    logger = logging.getLogger("sepconv_lab")
    handler = _QuietFileHandler(path, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logger.addHandler(handler)
    try:
        yield
    except Exception:
        logger.exception("Failed", extra={"file_only": True})
        raise
    finally:
        logger.removeHandler(handler)
        with contextlib.suppress(OSError):
            handler.close()
