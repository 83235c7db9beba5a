"""Hydra's task function: one job, alone or in a sweep."""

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
from sepconv_lab.errors import DoesNotApplyError, InputError, describe, is_out_of_memory
from sepconv_lab.experiments.command import Command
from sepconv_lab.experiments.exits import exit_now_if_in_a_team, is_stranded
from sepconv_lab.experiments.parsing import parse
from sepconv_lab.experiments.schema import Config, OwnData
from sepconv_lab.experiments.sweep_progress import OUTCOME_FILE, announce
from sepconv_lab.progress import log_to_terminal
from sepconv_lab.runs.claim import Launch
from sepconv_lab.startup import import_torch_quickly

if TYPE_CHECKING:
    from sepconv_lab.experiments.plan import Plan
    from sepconv_lab.experiments.recipe import Recipe

logger = logging.getLogger(__name__)


def run_job(composed: DictConfig) -> float | None:
    """In a sweep it returns the validation PSNR, for a sweeper that chooses its next job by it."""
    log_to_terminal()  # A launcher's worker starts here, not in `main`.
    hydra = HydraConfig.get()
    command = Command.of(hydra)
    if hydra.mode != RunMode.MULTIRUN:
        try:
            _run(prepare(composed, command), Launch(uuid.uuid4().hex), lambda plan: check_plans(command, [plan]))
        except Exception as error:
            if is_stranded():
                if not isinstance(error, InputError | OSError):
                    traceback.print_exc()
                logger.error("%s", describe(error))
                exit_now_if_in_a_team(1)
            raise
        return None
    # In a sweep a failure is an outcome: the other jobs go on, and `SweepCallback` reports it at the end.
    from sepconv_lab.experiments.cluster import is_first_process
    from sepconv_lab.runs.log import log_to_file

    folder, started = Path(hydra.runtime.output_dir), time.time()
    outcome = {"overrides": list(hydra.overrides.task), "started": started}
    with log_to_file(folder / "log.txt"):
        try:
            announce(folder)
            config = prepare(composed, command)
            launch = Launch(folder.parent.name, sweep_group(config, folder.parent), is_sweep=True)
            is_checked = is_grid(hydra.sweeper._target_)
            run = _run(config, launch, None if is_checked else lambda plan: check_plans(command, [plan], searches=True))
        except Exception as error:
            if isinstance(error, DoesNotApplyError) and parse(composed, command).passes_over_misfits:
                runs.write(folder / OUTCOME_FILE, outcome | {"error": None, "passed over": describe(error)})
                return None
            logger.exception("job %s failed: %s", folder.name, describe(error))
            runs.write(folder / OUTCOME_FILE, outcome | {"error": describe(error)})
            exit_now_if_in_a_team(1)
            return -math.inf
    if is_first_process():
        runs.write(folder / OUTCOME_FILE, outcome | {"error": None, "run": str(run), "seconds": time.time() - started})
    return -math.inf if (score := runs.RunFolder(run).validation_psnr()) is None else score


def is_grid(sweeper: str) -> bool:
    """Other sweepers choose their jobs as they go."""
    return sweeper.endswith(".BasicSweeper")


def prepare(composed: DictConfig, command: Command) -> Config:
    config = parse(composed, command)
    if config.init and config.task == "train" and not config.from_run:
        import_torch_quickly()

        from sepconv_lab.experiments.fine_tuning import with_initial_network

        return with_initial_network(config, command)
    return config


def check_plans(command: Command, plans: Sequence["Plan"], is_remote: bool = False, searches: bool = False) -> None:
    """What is checked once for a whole command, before its first job trains."""
    from sepconv_lab.experiments.cluster import own_device
    from sepconv_lab.experiments.ignored_keys import refuse_ignored_keys
    from sepconv_lab.experiments.saved_runs import check_is_the_same

    refuse_ignored_keys(command, plans)
    rehearsed = set()
    for plan in plans:
        config, recipe = plan.config, plan.recipe
        if config.from_run and not command.keys:
            check_is_the_same(plan)
        if searches and not (plan.data and plan.data.validation and config.validation_crops):
            raise InputError("a search needs a validation score: train, with validation_crops and a validation_share")
        is_own = recipe and _has_own_parts(config, recipe)
        kind = repr({key: value for key, value in plan.identity.items() if key != "seed"})
        if is_own and kind not in rehearsed and not is_remote and (config.fresh or not plan.folder.model.exists()):
            from sepconv_lab.experiments.rehearsal import rehearse  # Late, since it brings Lightning.

            rehearse(plan, own_device(config.trainer))
            rehearsed.add(kind)


def _has_own_parts(config: Config, recipe: "Recipe") -> bool:
    named = recipe.init, config.freeze, recipe.callbacks, recipe.loggers, config.optimizer.others
    return recipe.has_users_code or any(named) or isinstance(config.data, OwnData) or isinstance(config.loss, dict)


def sweep_group(config: Config, sweep_folder: Path) -> str:
    """A table's group is the same on every call, so that a continued sweep stays together."""
    table = f"{config.table}-{config.data_name}-w{config.model.width}k{config.model.kernel_size}"
    return config.wandb.chosen_group or (table if config.table else f"sweep-{sweep_folder.name[:15]}")


def _run(config: Config, launch: Launch, check: Callable[["Plan"], None] | None) -> Path:
    import_torch_quickly()

    from sepconv_lab.experiments import cluster

    try:
        if (count := cluster.processes_to_start(config.trainer)) > 1:
            from sepconv_lab.experiments.plan import make_plan

            # Bad input is reported once, and caches are filled, before there are several of us.
            plan = make_plan(config)
            if check:
                check(plan)
            cluster.run_workers(count, {"config": config.model_dump(mode="json"), "launch": asdict(launch)})
            return plan.folder.path
        from sepconv_lab.experiments.execute import execute

        return execute(config, launch, check)
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise InputError(
                "out of memory: raise trainer.accumulate_grad_batches, which keeps the batch, or lower crop"
            ) from error
        raise
