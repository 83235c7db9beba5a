"""A multirun: all its jobs are checked, Hydra runs them, and then they are reported on. It fails if any job did."""

import contextlib
import logging
import os
import sys
import time
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, read_write

from sepconv_lab import runs
from sepconv_lab.config.command import Command
from sepconv_lab.config.compose import explain
from sepconv_lab.config.hydra_internals import compose_job, grid_jobs
from sepconv_lab.config.parsing import parse, users_techniques
from sepconv_lab.jobs import outcomes as job_outcomes
from sepconv_lab.jobs.outcomes import is_grid, report_on_sweep
from sepconv_lab.jobs.sweep_progress import note_results, record_jobs, telling_apart
from sepconv_lab.runs.sweep_folder import OUTCOME_FILE, read_outcomes
from sepconv_lab.utils.errors import DoesNotApplyError, InputError, describe
from sepconv_lab.utils.outputs import refuse_to_replace
from sepconv_lab.utils.progress import aligned, progress
from sepconv_lab.utils.startup import share_the_cores
from sepconv_lab.utils.text import shell_command

if TYPE_CHECKING:  # Hydra imports this file for every command, so what brings torch is imported late.
    from sepconv_lab.jobs.store import Run

logger = logging.getLogger(__name__)

_Outcomes = dict[int, dict[str, Any]]  # By the job's number.


class Job(NamedTuple):
    overrides: list[str]
    run: "Run | None"  # None if it is passed over, since a technique does not apply.
    seed: int


class SweepCallback(Callback):
    def __init__(self) -> None:
        self.jobs: list[Job] = []  # A search has none, since it chooses its jobs as it goes.

    def __reduce__(self) -> tuple[Any, ...]:
        return SweepCallback, ()  # Launchers send callbacks to their workers, which need none of the experiments.

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        with _errors_end_the_program():
            if is_grid(config.hydra):
                _add_users_techniques(config)
                _go_seed_by_seed(config)
                self.jobs = _check_jobs(config)
            elif "direction" in config.hydra.sweeper:
                _seek_the_highest(config)
            if config.get("dry_run"):
                _preview(config, self.jobs)
                raise SystemExit(0)  # The only way for a callback to end a sweep.
            count = len(self.jobs) or config.hydra.sweeper.get("n_trials")
            folder = Path(config.hydra.sweep.dir)
            for path in folder.glob("report.*"):
                refuse_to_replace(path)
            command = shell_command(["sepconv-lab", *sys.argv[1:]])
            record_jobs(folder, command, count, _trainings(self.jobs), [job.seed for job in self.jobs])

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        with _errors_end_the_program():
            folder = Path(config.hydra.sweep.dir)
            outcomes = _outcomes(folder, self.jobs)
            if not outcomes:
                return
            _show_jobs(outcomes)
            note_results(Path(outcome["results"]) for outcome in outcomes.values() if "results" in outcome)
            _report(config, self.jobs, folder)
            failed = sum(bool(outcome["error"]) for outcome in outcomes.values())
            if failed:
                raise InputError(
                    f"{failed} of {len(outcomes)} jobs failed: each one's traceback is in {folder}/<job>/log.txt"
                )


# Before the jobs.


def _add_users_techniques(config: DictConfig) -> None:
    """Gives each of them the place that the paper's techniques have on the sweep's axes."""
    axes = dict(config.hydra.sweeper.get("params") or {})
    for flag in users_techniques(config.get("techniques"), Command.of(config.hydra)):
        for group in ("without", "only"):
            option = {"defaults": ["nothing", "_self_"]}  # `parse` does the rest.
            ConfigStore.instance().store(flag, option, group, package="_global_")
            if f"+{group}" in axes and flag not in str(axes[f"+{group}"]).split(","):
                axes[f"+{group}"] += f",{flag}"
        if config.get("table") == "factorial":
            axes.setdefault(f"techniques.{flag}", "false,true")
    if axes:
        with read_write(config.hydra):
            config.hydra.sweeper.params = axes


def _go_seed_by_seed(config: DictConfig) -> None:
    """So that a sweep that is stopped half way has a whole table. Hydra varies its first key most slowly."""
    sweeper = config.hydra.sweeper
    axes = dict(sweeper.get("params") or {})
    typed = [word.removeprefix("seed=") for word in config.hydra.overrides.task if word.startswith("seed=")]
    seeds = typed[-1] if typed else axes.get("seed")
    if seeds is not None:
        with read_write(config.hydra):
            sweeper.params = {"seed": str(seeds)} | {key: values for key, values in axes.items() if key != "seed"}


def _check_jobs(config: DictConfig) -> list[Job]:
    all_overrides = grid_jobs(config)
    configs = []
    for overrides in progress(all_overrides, desc="Checking jobs"):
        composed = compose_job(config, overrides)
        configs.append(job_outcomes.Job(composed, composed.hydra).checked_config())
        if configs[-1].dry_run != bool(config.get("dry_run")):
            raise InputError("dry_run is for a whole sweep: give it one value, on the command line")

    share_the_cores()
    from sepconv_lab.experiment.building import make_experiment
    from sepconv_lab.jobs.store import check_runs, find_run

    jobs = []
    opened: dict[Any, Any] = {}
    for overrides, job_config in zip(all_overrides, configs, strict=True):
        try:
            run = find_run(make_experiment(job_config, opened, on_this_machine=not _is_remote(config)))
        except DoesNotApplyError:
            if not job_config.skips_inapplicable:
                raise
            run = None
        jobs.append(Job(list(overrides), run, job_config.seed))

    found = [job.run for job in jobs if job.run]
    if not found:
        raise InputError("none of these techniques applies to these architectures")
    check_runs(Command.of(config.hydra), found, is_remote=_is_remote(config))
    return jobs


def _seek_the_highest(config: DictConfig) -> None:
    """Optuna's default is the lowest."""
    if any(override.startswith("hydra.sweeper.direction=min") for override in config.hydra.overrides.hydra):
        raise InputError("a job returns its validation PSNR, so hydra.sweeper.direction must be maximize")
    with read_write(config.hydra):
        config.hydra.sweeper.direction = "maximize"


def _preview(config: DictConfig, jobs: list[Job]) -> None:
    share_the_cores()
    from sepconv_lab.jobs.preview import preview
    from sepconv_lab.jobs.store import checked_run

    if jobs:
        preview([(job.overrides, job.run) for job in jobs if job.run], _is_remote(config))
        return
    logger.info("A search chooses its jobs as it goes. This is the one that has the config's own settings.")
    job = job_outcomes.Job(config, config.hydra)
    preview([([], checked_run(job.checked_config(), job.check))])


def _trainings(jobs: list[Job]) -> list[int]:
    """The number of the first job that needs each training. Later ones reuse it."""
    first_jobs: dict[str, int] = {}
    for number, job in enumerate(jobs):
        if job.run and job.run.needs_weights and job.run.trained.needs_weights:
            first_jobs.setdefault(job.run.trained.experiment.id, number)
    return list(first_jobs.values())


# After them.


def _outcomes(folder: Path, jobs: list[Job]) -> _Outcomes:
    outcomes = read_outcomes(folder)
    for number, job in enumerate(jobs):
        expected = {"overrides": job.overrides, "started": time.time(), "error": "it did not finish"}
        if job.run:
            expected["run"] = str(job.run.folder.path)
        # What the job itself wrote comes first: on a cluster, its hardware may have decided its precision.
        outcomes[number] = expected | outcomes.get(number, {})
        runs.write(folder / str(number) / OUTCOME_FILE, outcomes[number])  # So that the report has its run too.
    return dict(sorted(outcomes.items()))


def _show_jobs(outcomes: _Outcomes) -> None:
    all_settings = telling_apart([outcome["overrides"] for outcome in outcomes.values()])
    rows = [["Job", "Settings", "Run"]]
    for (number, outcome), settings in zip(outcomes.items(), all_settings, strict=True):
        if outcome["error"]:
            rows.append([str(number), settings, f"FAILED: {outcome['error']}"])
        else:
            rows.append([str(number), settings, outcome.get("passed over") or outcome.get("stopped") or outcome["run"]])
    print("\n" + aligned(rows, left_columns=3), flush=True)


def _report(config: DictConfig, jobs: list[Job], folder: Path) -> None:
    configs = [job.run.experiment.config for job in jobs if job.run]
    first = configs[0] if configs else parse(config, Command.of(config.hydra))
    if report_on_sweep(first, folder, has_device=not _is_remote(config)) == "offline":
        command = ["sepconv-lab", "upload", str(folder)]
        for flag, value in (("--project", first.wandb.project), ("--entity", first.wandb.entity)):
            if value:
                command += [flag, value]
        logger.info("W&B: to upload the sweep, run: %s", shell_command(command))


def _is_remote(config: DictConfig) -> bool:
    return "Slurm" in config.hydra.launcher._target_


@contextlib.contextmanager
def _errors_end_the_program() -> Iterator[None]:
    """Hydra turns a callback's exception into a warning, and carries on."""
    try:
        yield
    except Exception as error:
        if os.environ.get("SEPCONV_LAB_DEBUG"):
            traceback.print_exc()
        logger.error("%s", explain(error) if isinstance(error, HydraException) else describe(error))
        raise SystemExit(1) from error
