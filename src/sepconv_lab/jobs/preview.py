"""`dry_run=true`: the jobs, how far each has come, and what the rest will take. It writes nothing to `run_root`."""

import json
import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from sepconv_lab.experiment.definition import Experiment
from sepconv_lab.jobs.store import Run
from sepconv_lab.jobs.sweep_progress import telling_apart
from sepconv_lab.runs.status import status_of
from sepconv_lab.utils import storage
from sepconv_lab.utils.progress import aligned, printable, progress

_MOST_MEASURED = 32  # Kinds of job.

logger = logging.getLogger(__name__)


def preview(jobs: Sequence[tuple[list[str], Run]], is_remote: bool = False) -> None:
    measured: dict[str, dict[str, Any] | None] = {}
    rows, trained, total_seconds, total_disk = [], set[str](), 0.0, 0
    labels = telling_apart([overrides for overrides, _ in jobs])
    for number, (label, (_, run)) in enumerate(zip(labels, progress(jobs, desc="Timing a few steps"), strict=True)):
        experiment = run.experiment
        state, first_step, unscored = _state(run, is_shared=run.trained.experiment.id in trained)
        trained.add(run.trained.experiment.id)
        rows.append([str(number), printable(label or experiment.name), state, "", "", ""])
        if first_step is None and not unscored:
            continue
        kind = storage.digest(
            [
                experiment.identity | {"seed": 0},
                experiment.config.benchmarks,
                experiment.config.metrics,
                experiment.config.backend,
            ]
        )
        if kind not in measured and len(measured) < _MOST_MEASURED:
            measured[kind] = _measure(experiment)
        if (cost := measured.get(kind)) is None:
            rows[-1][3] = "not timed"
            continue
        seconds = cost["start"] * (not total_seconds) + _seconds(experiment, cost, first_step, unscored)
        total_seconds, total_disk = total_seconds + seconds, total_disk + cost["model_bytes"] * (first_step is not None)
        memory = _size(cost["peak_bytes"]) + (
            f", and {_size(cost['gpu_bytes'])} on the GPU" if cost["gpu_bytes"] else ""
        )
        # Two checkpoints are kept while a third is written.
        rows[-1][3:] = (
            tqdm.format_interval(seconds),
            memory,
            _size(3 * cost["checkpoint_bytes"]) * (first_step is not None),
        )
    print(aligned([["Job", "Settings", "State", "Time", "Memory", "Disk"], *rows], left_columns=3))
    untimed = sum(row[3] == "not timed" for row in rows)
    summary = f"\nOne after another on this machine, {tqdm.format_interval(total_seconds)} in all"
    summary += f", without the {untimed} that were not timed" * bool(untimed)
    summary += f". Disk is a job's peak: the finished models take {_size(total_disk)}."
    summary += " The cluster's nodes will differ." * is_remote
    print(summary if any(row[3] for row in rows) else "\nNothing is left to do.", flush=True)


def _state(run: Run, is_shared: bool) -> tuple[str, int | None, dict[str, int]]:
    """In words; the step from which it has to train, if it has to; and the ensemble's size for each missing score."""
    experiment, folder, store = run.experiment, run.folder, run.store
    is_new = experiment.config.fresh or not folder.record.exists()
    missing = {each.name: experiment.ensembles if is_new else store.missing(each) for each in experiment.benchmarks}
    unscored = {name: max(each.size for each in ensembles) for name, ensembles in missing.items() if ensembles}
    if experiment.data and is_shared and (is_new or not folder.model.exists()):
        return "new, on an earlier job's model", None, unscored
    if run.weights_from and run.needs_weights:
        state, first_step, _ = _state(run.weights_from, is_shared)
        return "new, on another run's model" if first_step is None else state, first_step, unscored
    if is_new:
        return "new", 0 if experiment.data else None, unscored
    status = status_of(folder)
    if experiment.data and not folder.model.exists():
        return (
            f"partly done: {status['state']} at step {status['step']:,} of {experiment.steps:,}",
            status["step"],
            unscored,
        )
    return "partly done: to be scored" if unscored else "finished", None, unscored


def _seconds(experiment: Experiment, cost: dict[str, Any], first_step: int | None, unscored: dict[str, int]) -> float:
    def scoring(name: str, size: int) -> float:
        return cost["scoring"][name]["rest"] + size * cost["scoring"][name]["model"]

    total = sum(scoring(name, size) for name, size in unscored.items())
    if first_step is None:
        return total
    total += sum(max(stop - max(start, first_step), 0) * pace for start, stop, pace in cost["stages"])
    steps, config = experiment.steps - first_step, experiment.config
    total += -(-steps // config.trainer.val_check_interval) * cost["validation"]
    total += steps // config.checkpoint_every * cost["checkpoint"]
    watched = steps // config.benchmark_every if config.benchmark_every else 0
    return total + watched * sum(scoring(name, 1) for name in cost["scoring"])


def _measure(experiment: Experiment) -> dict[str, Any] | None:
    """In a process of its own, whose peak memory is then this job's alone."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "config.json").write_text(experiment.config.model_dump_json(), encoding="utf-8")
        command = [sys.executable, "-m", "sepconv_lab.jobs.timing", folder]
        lifeline, held = os.pipe()  # See `exits.end_with_parent`.
        try:
            done = subprocess.run(
                command, stdin=lifeline, capture_output=True, text=True, errors="replace", check=False
            )
        finally:
            os.close(lifeline)
            os.close(held)
        if not done.returncode:
            return json.loads(Path(folder, "cost.json").read_text())
    cause = done.stderr.strip().rpartition("\n")[2] if done.returncode > 0 else "it was killed, perhaps for its memory"
    logger.warning("%s could not be timed here: %s", experiment.name, cause)
    return None


def _size(count: float) -> str:
    return f"{count / 1e9:.2f} GB" if count >= 1e8 else f"{count / 1e6:.1f} MB"
