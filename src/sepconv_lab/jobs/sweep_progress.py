"""How far a sweep has come. Its jobs may be in other processes, so they tell each other through its folder."""

import logging
import time
from collections.abc import Iterable
from contextvars import ContextVar
from pathlib import Path

from tqdm import tqdm

from sepconv_lab import runs

OUTCOME_FILE = "outcome.json"
_JOBS_FILE = "jobs.json"
RESULTS: ContextVar[list[Path]] = ContextVar("results")  # For `sepconv_lab.run`, since Hydra returns nothing.

logger = logging.getLogger(__name__)


def note_results(paths: Iterable[Path]) -> None:
    if (found := RESULTS.get(None)) is not None:
        found.extend(paths)


def record_count(sweep_folder: Path, count: int | None, trainings: list[int]) -> None:
    """`trainings` are the numbers of the jobs that are known to train."""
    runs.write(sweep_folder / _JOBS_FILE, {"count": count, "trainings": trainings})


def read_outcomes(sweep_folder: Path) -> dict[int, dict]:
    paths = (path for path in sweep_folder.glob(f"*/{OUTCOME_FILE}") if path.parent.name.isdigit())
    return dict(sorted((int(path.parent.name), runs.read(path)) for path in paths))


def announce(job_folder: Path) -> None:
    if not job_folder.name.isdigit():
        return
    jobs, outcomes = runs.read(job_folder.parent / _JOBS_FILE), read_outcomes(job_folder.parent)
    count = jobs.get("count")
    text = f"Job {int(job_folder.name) + 1}" + (f" of {count}" if count else "")
    slow = set(jobs.get("trainings") or range(count or 0))  # Beside a training, a job that only scores takes little.
    if (done := slow & set(outcomes)) and done != slow:
        # By the clock, which also allows for jobs that run side by side.
        pace = (time.time() - min(outcomes[number]["started"] for number in done)) / len(done)
        text += f", about {tqdm.format_interval(pace * len(slow - done))} left"
    logger.info("%s", text)


def telling_apart(jobs: list[list[str]]) -> list[str]:
    """Each job's overrides, without those that all have."""
    common = set.intersection(*map(set, jobs))
    return [" ".join(each for each in overrides if each not in common) for overrides in jobs]
