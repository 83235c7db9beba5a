"""Before a sweep, checks all its jobs. After it, reports on all of them, and fails if any did."""

import contextlib
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from sepconv_lab import runs
from sepconv_lab.errors import InputError, describe
from sepconv_lab.experiments.job import OUTCOME_FILE, sweep_group
from sepconv_lab.experiments.schema import parse
from sepconv_lab.progress import aligned, progress

if TYPE_CHECKING:
    from sepconv_lab.experiments.plan import Plan

logger = logging.getLogger(__name__)


@contextlib.contextmanager
def _errors_end_the_program() -> Iterator[None]:
    """Hydra turns a callback's exception into a warning, and carries on."""
    from sepconv_lab.experiments.cli import explain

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
        self.jobs: list[tuple[str, Plan]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return SweepCallback, ()  # Launchers send callbacks to their workers, which need none of the plans.

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        if not config.hydra.sweeper._target_.endswith(".BasicSweeper"):
            return  # Others choose their jobs as they go.
        with _errors_end_the_program():
            loader = GlobalHydra.instance().config_loader()
            swept = [f"{key}={values}" for key, values in (config.hydra.sweeper.get("params") or {}).items()]
            overrides = OverridesParser.create(loader).parse_overrides([*swept, *config.hydra.overrides.task])
            jobs = [job for batch in BasicSweeper.split_arguments(overrides, None) for job in batch]
            configs = [parse(loader.load_sweep_config(config, job)) for job in progress(jobs, desc="Checking jobs")]

            from sepconv_lab.experiments.plan import make_plan

            here, opened = not _is_remote(config), dict[Any, Any]()
            common = set.intersection(*map(set, jobs))
            self.jobs = [
                (" ".join(each for each in job if each not in common), make_plan(parsed, opened, here))
                for job, parsed in zip(jobs, configs, strict=True)
            ]

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        if not self.jobs:
            return
        with _errors_end_the_program():
            folder = Path(config.hydra.sweep.dir)
            outcomes = [runs.read(folder / str(number) / OUTCOME_FILE) for number in range(len(self.jobs))]
            errors = [outcome.get("error", "it did not finish") for outcome in outcomes]
            # The job's own folder: on a cluster, the hardware that it got may have decided its precision.
            folders = [
                Path(outcome.get("run") or plan.folder.path)
                for outcome, (_, plan) in zip(outcomes, self.jobs, strict=True)
            ]
            rows = [
                [str(number), self.jobs[number][0], f"FAILED: {error}" if error else str(folders[number])]
                for number, error in enumerate(errors)
            ]
            print("\n" + aligned([["Job", "Settings", "Run"], *rows], left_columns=3), flush=True)

            from sepconv_lab.experiments.cluster import own_device
            from sepconv_lab.experiments.summary import summarise

            first = self.jobs[0][1].config
            device = None if _is_remote(config) else str(own_device(first.trainer))
            summarise(first, folders, folder, sweep_group(first, folder), device)
            if failed := sum(map(bool, errors)):
                raise InputError(
                    f"{failed} of {len(errors)} jobs failed: each one's traceback is in {folder}/<job>/log.txt"
                )
