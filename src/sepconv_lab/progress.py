"""Progress bars that also read well in a log file."""

import os
import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress(items: Iterable[Any] | None = None, **options: Any) -> "tqdm[Any]":
    """Drawn by the first process only, after a second, and seldom when nobody is watching."""
    interval = 0.3 if sys.stderr.isatty() else 15.0
    quiet = options.pop("disable", False) or os.environ.get("RANK", "0") != "0"
    return tqdm(items, mininterval=interval, maxinterval=60, delay=1, dynamic_ncols=True, disable=quiet, **options)  # type: ignore[arg-type]
