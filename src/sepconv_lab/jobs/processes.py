"""Several processes for one job. Whoever starts them (we, torchrun or Slurm), each then runs the same code.

Lightning's launchers cannot start them. `ddp` runs the whole command again in each, which is a whole sweep, and
`ddp_spawn` lasts for one fit, where a job also scores on all its devices.
"""

import contextlib
import dataclasses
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
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from sepconv_lab.config.schema import Config, Trainer
from sepconv_lab.experiment.definition import Experiment
from sepconv_lab.experiment.devices import devices_per_node, own_device
from sepconv_lab.inference.devices import choose_device, choose_precision
from sepconv_lab.ops import triton_guard
from sepconv_lab.runs.folder import RunFolder
from sepconv_lab.runs.lock import Launch
from sepconv_lab.utils.errors import InputError, is_out_of_memory
from sepconv_lab.utils.memory import reuse_freed_memory
from sepconv_lab.utils.processes import ProcessGroup, started_as
from sepconv_lab.utils.signals import STOP_SIGNALS
from sepconv_lab.utils.source import source_digest
from sepconv_lab.utils.storage import flattened
from sepconv_lab.utils.variables import environment_variables

_STEP_TIMEOUT = timedelta(hours=2)  # Room for one process to finish its share of a 4K benchmark after the others.


def count_to_start(trainer: Trainer) -> int:
    """How many processes this one must start on its node; 0 or 1 means that it does the work itself."""
    if started_as():
        return 0
    if trainer.num_nodes > 1:
        raise InputError(
            "trainer.num_nodes above 1 needs torchrun, srun or hydra/launcher=slurm to start the processes"
        )
    return devices_per_node(trainer)


@contextlib.contextmanager
def joined(config: Config) -> Iterator[ProcessGroup]:
    """Sets this process up for a job, on its own device and beside the job's other processes."""
    reuse_freed_memory()
    try:
        with _process_group(config.trainer) as processes, triton_guard.following(config.backend):
            choose_precision(config.precision or "float32", processes.device)  # It refuses before a GPU is touched.
            choose_device(str(processes.device))
            yield processes
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        remedy = "raise trainer.accumulate_grad_batches, which keeps the batch, or lower crop"
        raise InputError(f"out of memory: {remedy}") from error


@contextlib.contextmanager
def _process_group(trainer: Trainer) -> Iterator[ProcessGroup]:
    started = started_as()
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
        started |= _slurms_first_process(trainer)
    started["GROUP_RANK"] = str(int(started["RANK"]) // devices_per_node(trainer))
    with environment_variables(**started):
        dist.init_process_group("cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo", timeout=_STEP_TIMEOUT)
        # Rank zero may be waiting for another job that holds the same run.
        patient = dist.new_group(backend="gloo", timeout=timedelta(days=7))
        # No `finally`: after a failure, an orderly end waits for the others, which are waiting for us. See `exits`.
        yield ProcessGroup(device, dist.get_rank(), dist.get_world_size(), patient)
        dist.destroy_process_group()


def _slurms_first_process(trainer: Trainer) -> dict[str, str]:
    from pytorch_lightning.plugins.environments import SLURMEnvironment  # Late, since it takes seconds.

    host = "127.0.0.1"
    if trainer.num_nodes > 1:
        host = SLURMEnvironment.resolve_root_node_address(os.environ.get("SLURM_NODELIST", ""))
    port = 15000 + int(os.environ.get("SLURM_JOB_ID", 0)) % 10000  # As Lightning chooses it.
    return {"MASTER_ADDR": os.environ.get("MASTER_ADDR", host), "MASTER_PORT": os.environ.get("MASTER_PORT", str(port))}


def run_workers(count: int, config: Config, launch: Launch) -> RunFolder:
    """Run `worker` once per device, and return the run's folder. They get the finished config, and see no sweep."""
    job = {"config": config.model_dump(mode="json"), "launch": dataclasses.asdict(launch)}
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        port = unused.getsockname()[1]
    shared = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "WORLD_SIZE": str(count),
        "OMP_NUM_THREADS": str(max(1, torch.get_num_threads() // count)),
        **({"USE_LIBUV": "0"} if sys.platform == "win32" else {}),  # torch's wheels for Windows are built without it.
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.json").write_text(json.dumps(job))
        command = [sys.executable, "-m", "sepconv_lab.worker", folder]
        # A worker ends when its standard input closes, so that none outlives us, even after SIGKILL.
        workers = [
            subprocess.Popen(
                command, stdin=subprocess.PIPE, env=os.environ | shared | {"RANK": str(rank), "LOCAL_RANK": str(rank)}
            )
            for rank in range(count)
        ]
        try:
            with _forward_signals(workers) as received:
                _wait(workers, received)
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
        return RunFolder(Path(os.fsdecode(Path(folder, "run-0").read_bytes())))


def _wait(workers: list[subprocess.Popen[bytes]], received_signals: list[int]) -> None:
    """Until all have ended or one has failed. After a signal all must have time to save."""
    while True:
        codes = [worker.poll() for worker in workers]
        if None not in codes or (any(codes) and not received_signals):
            return
        time.sleep(0.05)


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


def check_agreement(experiment: Experiment, processes: ProcessGroup) -> None:
    """Refuses processes that differ in settings, data or code. Each node may have its own copy of them."""
    if processes.size == 1:
        return
    first, *others = processes.gather(_described(experiment))
    for rank, other in enumerate(others, 1):
        for name in first | other:
            if first.get(name) != other.get(name):
                raise InputError(
                    f"the processes differ in {name}: process 0 has {first.get(name)}, and process {rank} has "
                    f"{other.get(name)}. Give every node the same command, data and code"
                )


def _described(experiment: Experiment) -> dict[str, Any]:
    described: dict[str, Any] = {"their version of sepconv-lab": source_digest()}
    if experiment.data:
        described["their training data"] = f"{experiment.data.summary} ({experiment.data.fingerprint[:8]})"
        described["their validation data"] = experiment.validation_set
        described["trainer.val_check_interval"] = experiment.config.trainer.val_check_interval
        described["trainer.log_every_n_steps"] = experiment.config.trainer.log_every_n_steps
        described["trainer.accumulate_grad_batches"] = experiment.config.trainer.accumulate_grad_batches
        described["checkpoint_every"] = experiment.config.checkpoint_every
    for benchmark in experiment.benchmarks:
        described[f"the benchmark {benchmark.name}"] = f"{len(benchmark.samples)} samples ({benchmark.fingerprint[:8]})"
    described["metrics"] = {name: metric.identity for name, metric in experiment.metrics.items()}
    described["ensemble"] = experiment.ensembles
    return described | dict(flattened(experiment.identity))
