"""One of a job's several processes: which it is, and how it hears from the first."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

T = TypeVar("T")


def started_as() -> dict[str, str]:
    """torchrun's variables, if this is one of several processes that someone has already started.

    Lightning's `SLURMEnvironment` counts a job's tasks and not its step's, so inside `sbatch` it would wait for
    processes that no `srun` has started. It also refuses `srun --ntasks`.
    """
    environment = os.environ
    if int(environment.get("WORLD_SIZE", 1)) > 1 and "LOCAL_RANK" in environment:
        return {key: environment[key] for key in ("RANK", "LOCAL_RANK", "WORLD_SIZE")}
    if int(environment.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        return {
            "RANK": environment["SLURM_PROCID"],
            "LOCAL_RANK": environment["SLURM_LOCALID"],
            "WORLD_SIZE": environment["SLURM_STEP_NUM_TASKS"],
        }
    return {}


def is_first_process() -> bool:
    return started_as().get("RANK", "0") == "0"


@dataclass(frozen=True)
class ProcessGroup:
    """It lasts for a whole job, where a Lightning strategy's lasts for one fit."""

    device: torch.device
    rank: int = 0
    size: int = 1
    patient_group: Any = None

    @property
    def is_rank_zero(self) -> bool:
        """Only rank zero touches the run's folder and W&B."""
        return self.rank == 0

    def broadcast(self, value: T) -> T:
        """Rank zero's value. The others wait for it."""
        box = [value]
        if self.size > 1:
            dist.broadcast_object_list(box, group=self.patient_group)
        return box[0]

    def gather(self, value: T) -> list[T]:
        """Every process's, in the order of their ranks."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, group=self.patient_group)
        return values

    def on_rank_zero(self, action: Callable[..., object], *arguments: Any) -> None:
        """The others wait until it is done."""
        if self.is_rank_zero:
            action(*arguments)
        self.barrier()

    def barrier(self) -> None:
        """Wait until every process has come this far."""
        if self.size > 1:
            dist.barrier(group=self.patient_group)
