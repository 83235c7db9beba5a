"""How a job begins and ends: alone, or as one of a sweep, whose other jobs go on if it fails."""

from __future__ import annotations

import contextlib
import logging
import math
import time
import traceback
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from sepconv_lab import runs
from sepconv_lab.config.command import Command
from sepconv_lab.config.files import Snapshot
from sepconv_lab.config.parsing import parse
from sepconv_lab.config.schema import Config
from sepconv_lab.jobs.exits import exit_now_if_distributed, has_open_process_group
from sepconv_lab.jobs.side_by_side import take_own_gpus
from sepconv_lab.jobs.sweep_progress import announce, command_of, has_finished_a_seed, note_results
from sepconv_lab.runs.lock import Launch
from sepconv_lab.runs.log import log_to_file
from sepconv_lab.runs.sweep_folder import OUTCOME_FILE
from sepconv_lab.utils import user_code
from sepconv_lab.utils.errors import DoesNotApplyError, InputError, describe
from sepconv_lab.utils.progress import log_to_terminal
from sepconv_lab.utils.startup import share_the_cores

if TYPE_CHECKING:  # Whatever brings torch is imported late.
    from sepconv_lab.jobs.store import Run

Check = Callable[["Run"], None]  # It may refuse a run, before anything is written.

logger = logging.getLogger(__name__)


def current_job(composed: DictConfig) -> Job:
    log_to_terminal()  # A launcher's worker starts here, and not in `main`.
    user_code.refuse_edited(Snapshot().command)
    hydra = HydraConfig.get()
    return SweepJob(composed, hydra) if hydra.mode == RunMode.MULTIRUN else Job(composed, hydra)


class Job:
    """A command's only job."""

    score: float | None = None

    def __init__(self, composed: DictConfig, hydra: Any) -> None:
        self.composed = composed
        self.hydra = hydra
        self.command = Command.of(hydra)

    def checked_config(self) -> Config:
        config = parse(self.composed, self.command)
        if not config.init or config.task != "train" or config.from_run:
            return config
        share_the_cores()
        from sepconv_lab.experiment.fine_tuning import with_initial_network

        return with_initial_network(config, self.command)

    def check(self, run: Run) -> None:
        from sepconv_lab.jobs.store import check_runs

        check_runs(self.command, [run])

    def launch(self, config: Config) -> Launch:
        return Launch(uuid.uuid4().hex)

    def report(self, run: Run) -> None:
        note_results([run.results])

    @contextlib.contextmanager
    def recording_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if has_open_process_group():
                if not isinstance(error, InputError | OSError):
                    traceback.print_exc()
                logger.error("%s", describe(error))
                exit_now_if_distributed(1)
            raise


class SweepJob(Job):
    """A failure is an outcome like any other, which the sweep reports at its end."""

    def __init__(self, composed: DictConfig, hydra: Any) -> None:
        super().__init__(composed, hydra)
        self.folder = Path(hydra.runtime.output_dir)
        self.outcome: dict[str, Any] = {"overrides": list(hydra.overrides.task), "started": time.time(), "error": None}
        self.score = -math.inf

    def checked_config(self) -> Config:
        announce(self.folder)
        take_own_gpus(self.composed, self.hydra)
        return super().checked_config()

    def check(self, run: Run) -> None:
        from sepconv_lab.jobs.store import check_runs

        if not is_grid(self.hydra):  # A grid's jobs have all been checked before the first one started.
            check_runs(self.command, [run], searches=True)

    def launch(self, config: Config) -> Launch:
        return Launch(self.folder.parent.name, sweep_group(config, self.folder.parent), is_sweep=True)

    def report(self, run: Run) -> None:
        """Records the outcome, and brings the sweep's report up to date if a seed is now complete."""
        from sepconv_lab.utils.processes import is_first_process

        validation_psnr = run.folder.validation_psnr()
        if validation_psnr is not None:
            self.score = validation_psnr
        if not is_first_process():
            return
        seconds = time.time() - self.outcome["started"]
        ending = {"run": str(run.folder.path), "results": str(run.results), "seconds": seconds}
        if run.experiment.spec and not run.folder.model.exists():
            ending["stopped"] = f"STOPPED at trainer.max_time: {run.folder.path}"
        self._record(ending)
        if has_finished_a_seed(self.folder):
            try:
                report_on_sweep(run.experiment.config, self.folder.parent, has_device=True)
            except Exception as error:  # The jobs matter more, and the sweep's end tries again.
                logger.warning("The report could not be brought up to date: %s", describe(error))

    @contextlib.contextmanager
    def recording_failure(self) -> Iterator[None]:
        with log_to_file(self.folder / "log.txt"):
            try:
                yield
            except Exception as error:
                if isinstance(error, DoesNotApplyError) and parse(self.composed, self.command).skips_inapplicable:
                    self.score = None
                    self._record({"passed over": describe(error)})
                    return
                logger.exception("job %s failed: %s", self.folder.name, describe(error))
                self._record({"error": describe(error)})
                exit_now_if_distributed(1)

    def _record(self, ending: dict[str, Any]) -> None:
        runs.write(self.folder / OUTCOME_FILE, self.outcome | ending)


def report_on_sweep(config: Config, sweep_folder: Path, has_device: bool) -> str:
    """Writes the sweep's report and logs it. Returns W&B's mode."""
    from sepconv_lab.experiment.devices import own_device
    from sepconv_lab.jobs.summary import summarise

    device = str(own_device(config.trainer)) if has_device else None
    return summarise(config, sweep_folder, command_of(sweep_folder), sweep_group(config, sweep_folder), device)


def is_grid(hydra: Any) -> bool:
    """Other sweepers choose their jobs as they go."""
    return hydra.sweeper._target_.endswith(".BasicSweeper")


def sweep_group(config: Config, sweep_folder: Path) -> str:
    """Returns its group in W&B. A table's is the same on every call, so that a continued sweep stays together."""
    if config.wandb.chosen_group:
        return config.wandb.chosen_group
    if config.table:
        return f"{config.table}-{config.data_name}-w{config.model.width}k{config.model.kernel_size}"
    return f"sweep-{sweep_folder.name[:15]}"
