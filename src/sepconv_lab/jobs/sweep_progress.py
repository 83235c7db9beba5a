"""How far a sweep has come. Its jobs may be in other processes, so they tell each other through its folder."""

import logging
import time
from collections.abc import Iterable
from contextvars import ContextVar
from pathlib import Path

from tqdm import tqdm

from sepconv_lab import runs
from sepconv_lab.runs.sweep_folder import SWEEP_FILE, read_outcomes

RESULTS: ContextVar[list[Path]] = ContextVar("results")  # For `sepconv_lab.run`, since Hydra returns nothing.

logger = logging.getLogger(__name__)


def note_results(paths: Iterable[Path]) -> None:
    if (found := RESULTS.get(None)) is not None:
        found.extend(paths)


def record_jobs(sweep_folder: Path, command: str, count: int | None, trainings: list[int], seeds: list[int]) -> None:
    """`trainings` are the numbers of the jobs that are known to train, and `seeds` has each job's."""
    runs.write(sweep_folder / SWEEP_FILE, {"command": command, "count": count, "trainings": trainings, "seeds": seeds})


def command_of(sweep_folder: Path) -> str:
    return runs.read(sweep_folder / SWEEP_FILE).get("command", "")


def has_finished_a_seed(job_folder: Path) -> bool:
    """Whether this job is the last of several with its seed, while other jobs remain."""
    seeds = runs.read(job_folder.parent / SWEEP_FILE).get("seeds")
    if not seeds or not job_folder.name.isdigit():
        return False
    alike = {number for number, seed in enumerate(seeds) if seed == seeds[int(job_folder.name)]}
    ended = set(read_outcomes(job_folder.parent))
    return len(alike) > 1 and alike <= ended and len(ended) < len(seeds)


def announce(job_folder: Path) -> None:
    if not job_folder.name.isdigit():
        return
    jobs, outcomes = runs.read(job_folder.parent / SWEEP_FILE), read_outcomes(job_folder.parent)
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
