"""The entry of every experiment, and Hydra's task function: one job, alone or in a sweep."""

import logging
import math
import time
import traceback
import uuid
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from sepconv_lab import runs
from sepconv_lab.config.command import Command
from sepconv_lab.config.compose import run_hydra
from sepconv_lab.config.parsing import parse
from sepconv_lab.config.schema import Config
from sepconv_lab.errors import DoesNotApplyError, InputError, describe, is_out_of_memory
from sepconv_lab.progress import log_to_terminal
from sepconv_lab.runs.lock import Launch
from sepconv_lab.startup import import_torch_quickly
from sepconv_lab.tasks.exits import exit_now_if_distributed, has_open_process_group
from sepconv_lab.tasks.sweep_progress import OUTCOME_FILE, announce, note_results

if TYPE_CHECKING:
    from sepconv_lab.config.training import TrainingSpec
    from sepconv_lab.tasks.plan import Plan

logger = logging.getLogger(__name__)


def main(arguments: list[str]) -> None:
    run_hydra(run_job, arguments)


def run_job(composed: DictConfig) -> float | None:
    """In a sweep it returns the validation PSNR, for a sweeper that chooses its next job by it."""
    log_to_terminal()  # A launcher's worker starts here, not in `main`.
    hydra = HydraConfig.get()
    command = Command.of(hydra)
    if hydra.mode != RunMode.MULTIRUN:
        try:
            if (config := prepare(composed, command)).dry_run:
                preview_one(config, command)
                return None
            plan = _run(config, Launch(uuid.uuid4().hex), lambda plan: check_plans(command, [plan]))
            note_results([plan.results])
        except Exception as error:
            if has_open_process_group():
                if not isinstance(error, InputError | OSError):
                    traceback.print_exc()
                logger.error("%s", describe(error))
                exit_now_if_distributed(1)
            raise
        return None
    # In a sweep a failure is an outcome: the other jobs go on, and `SweepCallback` reports it at the end.
    from sepconv_lab.runs.log import log_to_file
    from sepconv_lab.tasks.launch import is_first_process

    folder, started = Path(hydra.runtime.output_dir), time.time()
    outcome = {"overrides": list(hydra.overrides.task), "started": started}
    with log_to_file(folder / "log.txt"):
        try:
            announce(folder)
            config = prepare(composed, command)
            launch = Launch(folder.parent.name, sweep_group(config, folder.parent), is_sweep=True)
            is_checked = is_grid(hydra.sweeper._target_)
            plan = _run(
                config, launch, None if is_checked else lambda plan: check_plans(command, [plan], searches=True)
            )
        except Exception as error:
            if isinstance(error, DoesNotApplyError) and parse(composed, command).skips_inapplicable:
                runs.write(folder / OUTCOME_FILE, outcome | {"error": None, "passed over": describe(error)})
                return None
            logger.exception("job %s failed: %s", folder.name, describe(error))
            runs.write(folder / OUTCOME_FILE, outcome | {"error": describe(error)})
            exit_now_if_distributed(1)
            return -math.inf
    if is_first_process():
        paths = {"run": str(plan.folder.path), "results": str(plan.results)}
        runs.write(folder / OUTCOME_FILE, outcome | paths | {"error": None, "seconds": time.time() - started})
    return -math.inf if (score := plan.folder.validation_psnr()) is None else score


def preview_one(config: Config, command: Command) -> None:
    import_torch_quickly()

    from sepconv_lab.tasks.plan import make_plan
    from sepconv_lab.tasks.preview import preview

    check_plans(command, [plan := make_plan(config)])
    preview([([], plan)])


def is_grid(sweeper: str) -> bool:
    """Other sweepers choose their jobs as they go."""
    return sweeper.endswith(".BasicSweeper")


def prepare(composed: DictConfig, command: Command) -> Config:
    config = parse(composed, command)
    if config.init and config.task == "train" and not config.from_run:
        import_torch_quickly()

        from sepconv_lab.config.fine_tuning import with_initial_network

        return with_initial_network(config, command)
    return config


def check_plans(command: Command, plans: Sequence["Plan"], is_remote: bool = False, searches: bool = False) -> None:
    """What is checked once for a whole command, before its first job trains."""
    from sepconv_lab.config.saved_runs import refuse_changes
    from sepconv_lab.tasks.ignored_keys import refuse_ignored_keys
    from sepconv_lab.tasks.launch import own_device

    refuse_ignored_keys(command, plans)
    checked = set()
    for plan in plans:
        config, spec = plan.config, plan.spec
        if config.from_run and not command.keys.keys() - {"accept_changes"} and not plan.named_folder:
            refuse_changes(config.from_run, plan.identity)
        if searches and not plan.validation_set:
            raise InputError("a search needs a validation score: train, with validation_crops and a validation_share")
        is_own = spec and _is_customised(config, spec)
        kind = repr({key: value for key, value in plan.identity.items() if key != "seed"})
        if is_own and kind not in checked and not is_remote and (config.fresh or not plan.folder.model.exists()):
            from sepconv_lab.tasks.trial import trial_step  # Late, since it brings Lightning.

            trial_step(plan, own_device(config.trainer))
            checked.add(kind)


def _is_customised(config: Config, spec: "TrainingSpec") -> bool:
    named = spec.init, config.freeze, spec.callbacks, spec.loggers, config.optimizer.others, spec.loss.settings
    named += spec.scheduler, spec.augmentation  # type: ignore[assignment]
    named += (config.trainer.others.get("deterministic"),)  # type: ignore[assignment]
    is_ours = all(each.startswith("sepconv_lab.") for each in (config.data.target, config.loss["_target_"]))
    return spec.has_users_code or any(named) or not is_ours


def sweep_group(config: Config, sweep_folder: Path) -> str:
    """A table's group is the same on every call, so that a continued sweep stays together."""
    table = f"{config.table}-{config.data_name}-w{config.model.width}k{config.model.kernel_size}"
    return config.wandb.chosen_group or (table if config.table else f"sweep-{sweep_folder.name[:15]}")


def _run(config: Config, launch: Launch, check: Callable[["Plan"], None] | None) -> "Plan":
    import_torch_quickly()

    from sepconv_lab.tasks.launch import processes_to_start, run_workers

    try:
        if (count := processes_to_start(config.trainer)) > 1:
            from sepconv_lab.tasks.plan import make_plan

            # Bad input is reported once, and caches are filled, before there are several of us.
            plan = make_plan(config)
            if check:
                check(plan)
            run_workers(count, {"config": config.model_dump(mode="json"), "launch": asdict(launch)})
            return plan
        from sepconv_lab.tasks.execute import execute

        return execute(config, launch, check)
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise InputError(
                "out of memory: raise trainer.accumulate_grad_batches, which keeps the batch, or lower crop"
            ) from error
        raise
