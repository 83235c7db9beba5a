"""The entry of every experiment, and Hydra's task function: one job, alone or in a sweep.

Nothing here imports torch until the config has been checked, so that `--cfg job` and a typing mistake are quick.
"""

import logging
import math
import multiprocessing
import time
import traceback
import uuid
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from sepconv_lab import runs
from sepconv_lab.config.command import Command
from sepconv_lab.config.compose import run_hydra
from sepconv_lab.config.files import Snapshot
from sepconv_lab.config.parsing import parse
from sepconv_lab.config.schema import Config
from sepconv_lab.jobs.exits import exit_now_if_distributed, has_open_process_group
from sepconv_lab.jobs.gpus import jobs_at_once, take_own_gpus
from sepconv_lab.jobs.sweep_progress import announce, command_of, has_finished_a_seed, note_results
from sepconv_lab.runs.lock import Launch
from sepconv_lab.runs.log import log_to_file
from sepconv_lab.runs.sweep_folder import OUTCOME_FILE
from sepconv_lab.utils import user_code
from sepconv_lab.utils.errors import DoesNotApplyError, InputError, describe, is_out_of_memory
from sepconv_lab.utils.progress import log_to_terminal
from sepconv_lab.utils.startup import share_the_cores

if TYPE_CHECKING:
    from sepconv_lab.config.plan import Plan

logger = logging.getLogger(__name__)


def main(arguments: list[str]) -> None:
    OmegaConf.register_new_resolver("jobs_at_once", jobs_at_once, replace=True)
    run_hydra(run_job, arguments)


def run_job(composed: DictConfig) -> float | None:
    log_to_terminal()  # A launcher's worker starts here, not in `main`.
    user_code.forget_edited(Snapshot().command)
    hydra = HydraConfig.get()
    if hydra.mode == RunMode.MULTIRUN:
        return _run_in_sweep(composed, hydra)
    _run_alone(composed, Command.of(hydra))
    return None


def prepare(composed: DictConfig, command: Command) -> Config:
    config = parse(composed, command)
    if not config.init or config.task != "train" or config.from_run:
        return config
    share_the_cores()
    from sepconv_lab.config.fine_tuning import with_initial_network

    return with_initial_network(config, command)


def _run_alone(composed: DictConfig, command: Command) -> None:
    try:
        config = prepare(composed, command)
        if config.dry_run:
            preview_one(config, command)
            return
        plan = _run(config, Launch(uuid.uuid4().hex), _checker(command))
        note_results([plan.results])
    except Exception as error:
        if has_open_process_group():
            if not isinstance(error, InputError | OSError):
                traceback.print_exc()
            logger.error("%s", describe(error))
            exit_now_if_distributed(1)
        raise


def _run_in_sweep(composed: DictConfig, hydra: Any) -> float | None:
    """Returns the validation PSNR, for a sweeper that chooses its next job by it.

    A failure is an outcome like any other: the other jobs go on, and the sweep reports it at the end.
    """
    from sepconv_lab.utils.processes import is_first_process

    command = Command.of(hydra)
    job_folder = Path(hydra.runtime.output_dir)
    sweep_folder = job_folder.parent
    started = time.time()
    outcome = {"overrides": list(hydra.overrides.task), "started": started, "error": None}
    # A grid's jobs have all been checked before the first one started.
    check = None if is_grid(hydra.sweeper._target_) else _checker(command, searches=True)
    with log_to_file(job_folder / "log.txt"):
        try:
            announce(job_folder)
            _take_own_gpus(composed, hydra)
            config = prepare(composed, command)
            launch = Launch(sweep_folder.name, sweep_group(config, sweep_folder), is_sweep=True)
            plan = _run(config, launch, check)
        except Exception as error:
            if isinstance(error, DoesNotApplyError) and parse(composed, command).skips_inapplicable:
                runs.write(job_folder / OUTCOME_FILE, outcome | {"passed over": describe(error)})
                return None
            logger.exception("job %s failed: %s", job_folder.name, describe(error))
            runs.write(job_folder / OUTCOME_FILE, outcome | {"error": describe(error)})
            exit_now_if_distributed(1)
            return -math.inf

    if is_first_process():
        outcome |= {"run": str(plan.folder.path), "results": str(plan.results), "seconds": time.time() - started}
        if plan.spec and not plan.folder.model.exists():
            outcome["stopped"] = f"STOPPED at trainer.max_time: {plan.folder.path}"
        runs.write(job_folder / OUTCOME_FILE, outcome)
        if has_finished_a_seed(job_folder):
            _report_so_far(config, sweep_folder)
    score = plan.folder.validation_psnr()
    return -math.inf if score is None else score


def _take_own_gpus(composed: DictConfig, hydra: Any) -> None:
    devices = composed.trainer.devices
    if (
        "Joblib" in hydra.launcher._target_
        and multiprocessing.parent_process()
        and type(devices) is int
        and devices > 0
    ):
        take_own_gpus(Path(str(composed.run_root)).expanduser(), devices)


def _report_so_far(config: Config, sweep_folder: Path) -> None:
    try:
        report_on_sweep(config, sweep_folder, has_device=True)
    except Exception as error:  # The jobs matter more, and the sweep's end tries again.
        logger.warning("The report could not be brought up to date: %s", describe(error))


def report_on_sweep(config: Config, sweep_folder: Path, has_device: bool) -> str:
    """Returns W&B's mode."""
    from sepconv_lab.config.devices import own_device
    from sepconv_lab.jobs.summary import summarise

    device = str(own_device(config.trainer)) if has_device else None
    return summarise(config, sweep_folder, command_of(sweep_folder), sweep_group(config, sweep_folder), device)


def _checker(command: Command, searches: bool = False) -> Callable[["Plan"], None]:
    share_the_cores()
    from sepconv_lab.jobs.checks import check_plans

    return lambda plan: check_plans(command, [plan], searches=searches)


def _run(config: Config, launch: Launch, check: Callable[["Plan"], None] | None) -> "Plan":
    share_the_cores()
    from sepconv_lab.jobs.execute import execute
    from sepconv_lab.jobs.launch import processes_to_start, run_workers

    try:
        count = processes_to_start(config.trainer)
        if count <= 1:
            return execute(config, launch, check)
        # Bad input is reported once, and caches are filled, before there are several of us.
        plan = _plan_here(config)
        if check:
            check(plan)
        ended_in = run_workers(count, {"config": config.model_dump(mode="json"), "launch": asdict(launch)})
        return replace(plan, named_folder=ended_in)  # The workers import the code anew, so theirs may be another run.
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        raise InputError(
            "out of memory: raise trainer.accumulate_grad_batches, which keeps the batch, or lower crop"
        ) from error


def _plan_here(config: Config) -> "Plan":
    """With no process group, and no claim on a GPU."""
    from sepconv_lab.config.planning import make_plan
    from sepconv_lab.jobs.revisions import as_this_code_makes_it

    return as_this_code_makes_it(make_plan(config))


def preview_one(config: Config, command: Command) -> None:
    check = _checker(command)
    from sepconv_lab.jobs.preview import preview

    plan = _plan_here(config)
    check(plan)
    preview([([], plan)])


def is_grid(sweeper: str) -> bool:
    """Other sweepers choose their jobs as they go."""
    return sweeper.endswith(".BasicSweeper")


def sweep_group(config: Config, sweep_folder: Path) -> str:
    """In W&B. A table's group is the same on every call, so that a continued sweep stays together."""
    if config.wandb.chosen_group:
        return config.wandb.chosen_group
    if config.table:
        return f"{config.table}-{config.data_name}-w{config.model.width}k{config.model.kernel_size}"
    return f"sweep-{sweep_folder.name[:15]}"
