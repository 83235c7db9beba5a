"""Hydra's task function: one job, alone or in a sweep."""

import logging
import traceback
import uuid
from dataclasses import asdict, dataclass
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from sepconv_lab import runs
from sepconv_lab.errors import InputError, describe, is_out_of_memory
from sepconv_lab.experiments.exits import exit_now_if_in_a_team, is_stranded
from sepconv_lab.experiments.schema import Config, parse
from sepconv_lab.progress import log_to_terminal
from sepconv_lab.startup import import_torch_quickly

OUTCOME_FILE = "outcome.json"

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Launch:
    """The command that a job belongs to."""

    id: str  # The same for all jobs of a sweep, and after a requeue, so that `fresh` happens only once.
    group: str | None = None


def run_job(composed: DictConfig) -> None:
    log_to_terminal()  # A launcher's worker starts here, not in `main`.
    hydra = HydraConfig.get()
    if hydra.mode != RunMode.MULTIRUN:
        try:
            _run(parse(composed), Launch(uuid.uuid4().hex))
        except Exception as error:
            if is_stranded():
                if not isinstance(error, InputError | OSError):
                    traceback.print_exc()
                logger.error("%s", describe(error))
                exit_now_if_in_a_team(1)
            raise
        return
    # In a sweep a failure is an outcome: the other jobs go on, and `SweepCallback` reports it at the end.
    from sepconv_lab.experiments.cluster import is_first_process
    from sepconv_lab.runs.log import log_to_file

    folder = Path(hydra.runtime.output_dir)
    with log_to_file(folder / "log.txt"):
        try:
            config = parse(composed)
            run = _run(config, Launch(folder.parent.name, sweep_group(config, folder.parent)))
        except Exception as error:
            logger.exception("job %s failed: %s", folder.name, describe(error))
            runs.write(folder / OUTCOME_FILE, {"error": describe(error)})
            exit_now_if_in_a_team(1)
            return
    if is_first_process():
        runs.write(folder / OUTCOME_FILE, {"error": None, "run": str(run)})


def sweep_group(config: Config, sweep_folder: Path) -> str:
    """A table's group is the same on every call, so that a continued sweep stays together."""
    table = f"{config.table}-{config.data.name}-w{config.model.width}k{config.model.kernel_size}"
    return config.wandb.chosen_group or (table if config.table else f"sweep-{sweep_folder.name[:15]}")


def _run(config: Config, launch: Launch) -> Path:
    import_torch_quickly()

    from sepconv_lab.experiments import cluster

    try:
        if (count := cluster.processes_to_start(config.trainer)) > 1:
            from sepconv_lab.experiments.plan import make_plan

            plan = make_plan(
                config
            )  # Bad input is reported once, and caches are filled, before there are several of us.
            cluster.run_workers(count, {"config": config.model_dump(mode="json"), "launch": asdict(launch)})
            return plan.folder.path
        from sepconv_lab.experiments.execute import execute

        return execute(config, launch)
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise InputError(
                "out of memory: raise trainer.accumulate_grad_batches, which keeps the batch, or lower crop"
            ) from error
        raise
