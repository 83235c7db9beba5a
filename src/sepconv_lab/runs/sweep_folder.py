"""A sweep's own folder: how many jobs it has, and how each has ended."""

from pathlib import Path
from typing import Any

from sepconv_lab.runs.folder import read

SWEEP_FILE = "jobs.json"
OUTCOME_FILE = "outcome.json"


def read_outcomes(folder: Path) -> dict[int, dict[str, Any]]:
    """By the job's number."""
    paths = [path for path in folder.glob(f"*/{OUTCOME_FILE}") if path.parent.name.isdigit()]
    return dict(sorted((int(path.parent.name), read(path)) for path in paths))
