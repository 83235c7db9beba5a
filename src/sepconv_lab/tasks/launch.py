"""Several processes for one job. Whoever starts them (we, torchrun or Slurm), each then runs the same code."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from sepconv_lab.config.schema import Trainer
from sepconv_lab.errors import InputError
from sepconv_lab.inference.devices import find_device
from sepconv_lab.signals import STOP_SIGNALS
from sepconv_lab.variables import environment_variables

T = TypeVar("T")

_STEP_TIMEOUT = timedelta(hours=2)  # Room for one process to finish its share of a 4K benchmark after the others.


def _started_as() -> dict[str, str] | None:
    """torchrun's variables, if this is one of several processes that someone has already started."""
    environment = os.environ
    if int(environment.get("WORLD_SIZE", 1)) > 1 and "LOCAL_RANK" in environment:
        return {key: environment[key] for key in ("RANK", "LOCAL_RANK", "WORLD_SIZE")}
    if int(environment.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        return {
            "RANK": environment["SLURM_PROCID"],
            "LOCAL_RANK": environment["SLURM_LOCALID"],
            "WORLD_SIZE": environment["SLURM_STEP_NUM_TASKS"],
        }
    return None


def is_first_process() -> bool:
    return (_started_as() or {}).get("RANK", "0") == "0"


def devices_per_node(trainer: Trainer) -> int:
    if isinstance(trainer.devices, list):
        return len(trainer.devices)
    if isinstance(trainer.devices, int) and trainer.devices > 0:
        return trainer.devices
    return max(torch.cuda.device_count(), 1) if trainer.accelerator not in ("cpu", "mps") else 1


def own_device(trainer: Trainer, local_rank: int | None = None) -> torch.device:
    """The device of this process, or of another on this node. It is not touched."""
    device = find_device(trainer.accelerator)
    if device.type == "xpu":  # Lightning has no accelerator for it.
        return find_device("cpu" if trainer.accelerator == "auto" else "cuda")
    if device.type != "cuda":
        return device
    if local_rank is None:
        local_rank = int((_started_as() or {}).get("LOCAL_RANK", 0))
        if isinstance(trainer.devices, list) and local_rank >= len(trainer.devices):
            raise InputError(f"trainer.devices lists {len(trainer.devices)} GPUs, but this node has more processes")
    return find_device(f"cuda:{trainer.devices[local_rank] if isinstance(trainer.devices, list) else local_rank}")


def processes_to_start(trainer: Trainer) -> int:
    """How many processes this one must start on its node; 0 or 1 means that it does the work itself."""
    if _started_as():
        return 0
    if trainer.num_nodes > 1:
        raise InputError(
            "trainer.num_nodes above 1 needs torchrun, srun or hydra/launcher=slurm to start the processes"
        )
    return devices_per_node(trainer)


@dataclass(frozen=True)
class ProcessGroup:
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


@contextlib.contextmanager
def join_process_group(trainer: Trainer) -> Iterator[ProcessGroup]:
    started = _started_as()
    device = own_device(trainer)
    if device.type == "cuda":
        torch.cuda.set_device(device)  # First, or the next allocation would claim GPU 0 as well.
    if not started:
        yield ProcessGroup(device)
        return
    expected = devices_per_node(trainer) * trainer.num_nodes
    if int(started["WORLD_SIZE"]) != expected:
        raise InputError(
            f"{started['WORLD_SIZE']} processes were started, but trainer.devices times trainer.num_nodes is {expected}"
        )
    if "WORLD_SIZE" not in os.environ or "MASTER_PORT" not in os.environ:
        from pytorch_lightning.plugins.environments import SLURMEnvironment

        host = (
            SLURMEnvironment.resolve_root_node_address(os.environ.get("SLURM_NODELIST", ""))
            if trainer.num_nodes > 1
            else "127.0.0.1"
        )
        port = str(15000 + int(os.environ.get("SLURM_JOB_ID", 0)) % 10000)
        started |= {
            "MASTER_ADDR": os.environ.get("MASTER_ADDR", host),
            "MASTER_PORT": os.environ.get("MASTER_PORT", port),
        }
    started["GROUP_RANK"] = str(int(started["RANK"]) // devices_per_node(trainer))
    with environment_variables(**started):
        dist.init_process_group("cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo", timeout=_STEP_TIMEOUT)
        # Rank zero may be waiting for another job that holds the same run.
        patient = dist.new_group(backend="gloo", timeout=timedelta(days=7))
        # No `finally`: after a failure, an orderly end waits for the others, which are waiting for us. See `exits`.
        yield ProcessGroup(device, dist.get_rank(), dist.get_world_size(), patient)
        dist.destroy_process_group()


def run_workers(count: int, job: dict[str, Any]) -> None:
    """Run `worker` once per device and wait. They get the finished config, so none of them sees the sweep."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "WORLD_SIZE": str(count),
        "OMP_NUM_THREADS": str(max(1, torch.get_num_threads() // count)),
        **({"USE_LIBUV": "0"} if sys.platform == "win32" else {}),  # torch's wheels for Windows are built without it.
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.json").write_text(json.dumps(job))
        command = [sys.executable, "-m", "sepconv_lab.tasks.worker", folder]
        # A worker ends when its standard input closes, so that none outlives us, even after SIGKILL.
        workers = [
            subprocess.Popen(
                command, stdin=subprocess.PIPE, env=os.environ | shared | {"RANK": str(rank), "LOCAL_RANK": str(rank)}
            )
            for rank in range(count)
        ]
        try:
            with _forward_signals(workers) as received:
                while any(each.poll() is None for each in workers) and (
                    received or not any(each.poll() for each in workers)
                ):
                    time.sleep(0.05)
        finally:
            codes = [worker.poll() for worker in workers]
            for worker in workers:
                worker.kill()
                worker.communicate()
        errors = sorted(Path(folder).glob("error-*"), key=lambda path: path.stat().st_mtime_ns)
        if received:
            signal.raise_signal(received[0])  # Now that the workers have saved.
        if errors:
            raise InputError(errors[0].read_text(encoding="utf-8"))
    if any(codes):
        raise InputError(f"a worker process ended with status {next(filter(None, codes))}")


@contextlib.contextmanager
def _forward_signals(workers: list[subprocess.Popen[bytes]]) -> Iterator[list[int]]:
    received: list[int] = []

    def forward(number: int, _frame: object) -> None:
        received.append(number)
        # Windows can only kill, and its console has already told every process.
        for worker in workers if sys.platform != "win32" else ():
            worker.terminate()

    numbers = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else []
    before = {number: signal.signal(number, forward) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
