"""Before a sweep, checks all its jobs. After it, reports on all of them, and fails if any did."""

import contextlib
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, read_write

from sepconv_lab.config.command import Command
from sepconv_lab.config.compose import explain
from sepconv_lab.config.hydra_internals import compose_job, grid_jobs
from sepconv_lab.config.parsing import parse
from sepconv_lab.errors import DoesNotApplyError, InputError, describe
from sepconv_lab.progress import aligned, progress
from sepconv_lab.tasks.job import check_plans, is_grid, prepare, preview_one, sweep_group
from sepconv_lab.tasks.sweep_progress import note_results, read_outcomes, record_count, telling_apart

if TYPE_CHECKING:
    from sepconv_lab.tasks.plan import Plan

logger = logging.getLogger(__name__)


@contextlib.contextmanager
def _errors_end_the_program() -> Iterator[None]:
    """Hydra turns a callback's exception into a warning, and carries on."""
    try:
        yield
    except Exception as error:
        if os.environ.get("SEPCONV_LAB_DEBUG"):
            import traceback

            traceback.print_exc()
        logger.error("%s", explain(error) if isinstance(error, HydraException) else describe(error))
        raise SystemExit(1) from error


def _is_remote(config: DictConfig) -> bool:
    return "Slurm" in config.hydra.launcher._target_


class SweepCallback(Callback):
    def __init__(self) -> None:
        self.jobs: list[tuple[list[str], Plan | None]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return SweepCallback, ()  # Launchers send callbacks to their workers, which need none of the plans.

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        with _errors_end_the_program():
            if is_grid(config.hydra.sweeper._target_):
                self._check_jobs(config)
            elif "direction" in config.hydra.sweeper:
                _seek_the_highest(config)
            if config.get("dry_run"):
                self._preview(config)
                raise SystemExit(0)  # The only way for a callback to end a sweep.
            count = len(self.jobs) or config.hydra.sweeper.get("n_trials")
            record_count(Path(config.hydra.sweep.dir), count, self._trainings())

    def _trainings(self) -> list[int]:
        """The first job of each run that has no finished model. Later ones reuse it."""
        firsts = dict[Path, int]()
        for number, (_, plan) in enumerate(self.jobs):
            if plan and plan.spec and (plan.config.fresh or not plan.folder.model.exists()):
                firsts.setdefault(plan.folder.path, number)
        return list(firsts.values())

    def _preview(self, config: DictConfig) -> None:
        from sepconv_lab.tasks.preview import preview

        if self.jobs:
            preview([(overrides, plan) for overrides, plan in self.jobs if plan], _is_remote(config))
        else:
            logger.info("A search chooses its jobs as it goes. This is the one that has the config's own settings.")
            preview_one(prepare(config, command := Command.of(config.hydra)), command)

    def _check_jobs(self, config: DictConfig) -> None:
        jobs = grid_jobs(config)
        composed = [compose_job(config, job) for job in progress(jobs, desc="Checking jobs")]
        configs = [prepare(each, Command.of(each.hydra)) for each in composed]
        if any(each.dry_run != bool(config.get("dry_run")) for each in configs):
            raise InputError("dry_run is for a whole sweep: give it one value, on the command line")

        from sepconv_lab.tasks.plan import make_plan

        here, opened = not _is_remote(config), dict[Any, Any]()
        for job, each in zip(jobs, configs, strict=True):
            try:
                self.jobs.append((list(job), make_plan(each, opened, here)))
            except DoesNotApplyError:
                if not each.skips_inapplicable:
                    raise
                self.jobs.append((list(job), None))
        if not (plans := [plan for _, plan in self.jobs if plan]):
            raise InputError("none of these techniques applies to these architectures")
        check_plans(Command.of(config.hydra), plans, is_remote=not here)

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        with _errors_end_the_program():
            folder = Path(config.hydra.sweep.dir)
            outcomes = read_outcomes(folder)
            for number, (overrides, plan) in enumerate(self.jobs):
                # The job's own folder comes first: on a cluster, its hardware may have decided its precision.
                planned = {
                    "overrides": overrides,
                    "error": "it did not finish",
                    **({"run": str(plan.folder.path)} if plan else {}),
                }
                outcomes[number] = planned | outcomes.get(number, {})
            if not outcomes:
                return
            _show_jobs(outcomes)
            note_results(Path(each["results"]) for _, each in sorted(outcomes.items()) if "results" in each)

            from sepconv_lab.tasks.launch import own_device
            from sepconv_lab.tasks.summary import summarise

            first = next((plan.config for _, plan in self.jobs if plan), None) or parse(
                config, Command.of(config.hydra)
            )
            device = None if _is_remote(config) else str(own_device(first.trainer))
            folders = [Path(outcomes[number]["run"]) for number in sorted(outcomes) if "run" in outcomes[number]]
            summarise(first, folders, folder, sweep_group(first, folder), device)
            if failed := sum(bool(each["error"]) for each in outcomes.values()):
                raise InputError(
                    f"{failed} of {len(outcomes)} jobs failed: each one's traceback is in {folder}/<job>/log.txt"
                )


def _seek_the_highest(config: DictConfig) -> None:
    """Optuna's default is the lowest."""
    if any(each.startswith("hydra.sweeper.direction=min") for each in config.hydra.overrides.hydra):
        raise InputError("a job returns its validation PSNR, so hydra.sweeper.direction must be maximize")
    with read_write(config.hydra):
        config.hydra.sweeper.direction = "maximize"


def _show_jobs(outcomes: dict[int, dict[str, Any]]) -> None:
    settings = dict(zip(outcomes, telling_apart([each["overrides"] for each in outcomes.values()]), strict=True))
    rows = [
        [
            str(number),
            settings[number],
            f"FAILED: {outcome['error']}" if outcome["error"] else outcome.get("passed over") or outcome["run"],
        ]
        for number, outcome in sorted(outcomes.items())
    ]
    print("\n" + aligned([["Job", "Settings", "Run"], *rows], left_columns=3), flush=True)
