"""Training fits the machine, saves after any failure, and stops when it is told to."""

import itertools
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import torch
from helpers import COMMAND, pan, run_folders, save_clip, weights
from torch.utils.data._utils import signal_handling

from sepconv_lab.data.pending import make
from sepconv_lab.data.synthetic import synthetic_data
from sepconv_lab.runs.folder import RunFolder
from sepconv_lab.runs.status import status_of
from sepconv_lab.training import loading, resume, stopping
from sepconv_lab.training.module import SepConvModule
from sepconv_lab.training.stream import Stage, TrainingStream, crop_stream
from sepconv_lab.utils import machine, openmp

LONG = ["trainer.max_steps=12", "checkpoint_every=100", "trainer.val_check_interval=4", "benchmarks=[]", "ema=0.9"]
BREAKS = """
    import os, signal, time, torch
    calls = 0
    def augment(frames):
        global calls
        calls += 1
        if calls > 24 and torch.utils.data.get_worker_info() and os.path.exists("broken"):
            {}
        return frames
    """


def assert_ends_as_if_uninterrupted(smoke, *keys):
    assert "Continuing from step" in smoke(*keys).err
    smoke(*keys, "run_root=whole")
    torch.testing.assert_close(weights(run_folders("runs")[0]), weights(run_folders("whole")[0]), rtol=0, atol=0)


@pytest.mark.parametrize("hook", ["training_step", "validation_step", "on_after_backward"])
def test_any_failure_saves_the_finished_steps(smoke, monkeypatch, hook):
    real = getattr(SepConvModule, hook)

    def fail(self, *arguments):
        if self.global_step == 8:
            raise ZeroDivisionError
        return real(self, *arguments[:1])

    with monkeypatch.context() as patches, pytest.raises(ZeroDivisionError):
        patches.setattr(SepConvModule, hook, fail)
        smoke(*LONG)
    assert RunFolder(run_folders("runs")[0]).saved_step == 8
    assert_ends_as_if_uninterrupted(smoke, *LONG)


@pytest.mark.slow
def test_a_worker_that_dies_is_one_line_and_loses_nothing(smoke, refused, own):
    code = BREAKS.format("time.sleep(1); os.kill(os.getpid(), signal.SIGKILL)")
    keys = own({"augmentation/dies.yaml": "_target_: dies.augment", "dies.py": code}), "augmentation=dies", *LONG
    Path("broken").touch()
    line = refused("scale=smoke", "wandb.mode=disabled", *keys, "workers=1", "warm_up.steps=6")
    assert "status -9" in line
    assert "workers=" in line
    assert_ends_as_if_uninterrupted(smoke, *keys, "warm_up.steps=6")


def test_a_stop_works_while_a_worker_hangs(smoke, own, monkeypatch):
    """Any loader of the process installs torch's handler, which raises wherever it is when a known worker ends."""
    signal_handling._set_SIGCHLD_handler()
    check_finite = resume.check_finite
    monkeypatch.setattr(resume, "check_finite", lambda *given: time.sleep(0.2) or check_finite(*given))
    monkeypatch.setattr(stopping, "_LEAST_PATIENCE_SECONDS", 0.2)
    code = BREAKS.format("time.sleep(1); os.kill(os.getppid(), signal.SIGTERM); time.sleep(600)")
    keys = own({"augmentation/hangs.yaml": "_target_: hangs.augment", "hangs.py": code}), "augmentation=hangs", *LONG
    Path("broken").touch()
    assert "Saved step 11" in smoke(*keys, "workers=1", "warm_up.steps=6", status=143).err
    assert status_of(RunFolder(run_folders("runs")[0]))["state"] == "stopped"


@pytest.mark.parametrize(("free", "is_shared"), [(64 << 20, False), (1 << 50, True)])
def test_the_papers_batches_do_not_need_shared_memory(monkeypatch, free, is_shared):
    monkeypatch.setattr(loading, "free_shared_memory", lambda: free)
    monkeypatch.setattr(loading, "own_cores", lambda: 16)
    stream = TrainingStream([Stage(0, 16, crop_stream(None, synthetic_data().train, 128, 0))])
    pending = stream.pending
    monkeypatch.setattr(stream, "pending", lambda positions: make(pending(positions)))  # As a stream that sends floats.
    (batch,) = itertools.islice(loading.load(stream, map(stream.positions, range(1)), 2, torch.device("cpu")), 1)
    assert batch.frame0.is_shared() == is_shared
    assert torch.equal(batch.triplets, stream[range(16)].triplets)


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000"}, 2),
        ({"cpu.max": "max 100000", "jobs/cpu.max": "300000 100000", "jobs/mine/cpu.max": "max 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_threads_fit_the_quota(monkeypatch, tmp_path, threads, files, cores):
    from sepconv_lab.utils.startup import share_the_cores

    for name, text in (files | {"own": "0::/jobs/mine\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "OWN_CONTROL_GROUP", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_WAIT_POLICY", "passive")  # So that no thread is left watching.
    threads(64)
    share_the_cores()
    assert torch.get_num_threads() == cores


SPINNING = """
import threading, time, torch
from sepconv_lab.utils import openmp

def busy_share():
    '''Of the pauses between small parallel sums, in which the second thread spins or sleeps.'''
    before = time.process_time() - time.thread_time()
    for _ in range(100):
        torch.ones(100_000).sum()
        time.sleep(0.001)
    return (time.process_time() - time.thread_time() - before) / 0.1

torch.set_num_threads(2)
alone = busy_share()
openmp._seconds_waited = time.monotonic  # As if it never got a core.
openmp.make_way_when_crowded()
while threading.active_count() < 3:
    time.sleep(0.1)
time.sleep(0.3)
print(alone, busy_share(), torch.get_num_threads())
"""


@pytest.mark.skipif(not openmp.SCHEDULER_STATISTICS.exists() or os.cpu_count() < 2, reason="needs Linux and two cores")
def test_idle_threads_stop_spinning_on_a_crowded_machine():
    environment = {name: value for name, value in os.environ.items() if "OMP_" not in name}
    printed = subprocess.check_output([sys.executable, "-c", SPINNING], env=environment, timeout=60)
    alone, crowded, threads = map(float, printed.split())
    assert crowded < alone / 2 and threads == 2


NOISY = """
    import os, torch, sepconv_lab
    class Noisy(sepconv_lab.SepConv):
        def analyse(self, frame0, frame1):
            if self.training and torch.distributed.is_initialized():
                print(torch.rand(()).item(), file=open("draws" + os.environ["RANK"], "a"))
            return super().analyse(frame0, frame1)
    """


@pytest.mark.slow
def test_each_process_draws_its_own_noise(smoke, own):
    flag = own({"architecture/noisy.yaml": "_target_: noisy.Noisy", "noisy.py": NOISY})
    smoke(flag, "architecture=noisy", "trainer.devices=2", "trainer.accumulate_grad_batches=2", "benchmarks=[]")
    draws = [line for rank in "01" for line in Path(f"draws{rank}").read_text().splitlines()[-8:]]
    assert len(set(draws)) == 16


LISTENING = """
    import traceback, torch, sepconv_lab
    calls = []
    def listen(name, real):
        callers = lambda: [frame.name for frame in traceback.extract_stack()]
        setattr(torch.distributed, name, lambda *a, **k: calls.append([name, *callers()]) or real(*a, **k))
    for name in ("barrier", "broadcast", "broadcast_object_list", "all_reduce", "all_gather", "all_gather_object"):
        listen(name, getattr(torch.distributed, name))
    class Listening(sepconv_lab.SepConv):
        def analyse(self, frame0, frame1):
            if self.training and torch.distributed.is_initialized() and torch.distributed.get_rank() == 0:
                others = [each[0] for each in calls if "_agreed_signal" not in each]
                if len(others) < len(calls):
                    print(*others, file=open("calls", "a"))
                calls.clear()
            return super().analyse(frame0, frame1)
    """


@pytest.mark.slow
def test_an_ordinary_step_has_no_barrier_and_shares_only_gradients_and_the_loss(smoke, own):
    """A GPU queues those sums. On CPUs, processes also ask about stopping, which GPUs put off until a step logs."""
    flag = own({"architecture/listening.yaml": "_target_: listening.Listening", "listening.py": LISTENING})
    rare = "trainer.log_every_n_steps=9", "trainer.val_check_interval=9", "checkpoint_every=9"
    smoke(flag, "architecture=listening", "trainer.devices=2", "trainer.max_steps=5", *rare, "benchmarks=[]")
    assert Path("calls").read_text().splitlines()[-3:] == ["all_reduce"] * 3


@pytest.mark.slow
def test_nodes_with_different_clips_stop_before_the_first_step(tmp_path, server):
    port = server.server_port
    server.shutdown()
    server.server_close()
    keys = ["scale=smoke", "wandb.mode=disabled", "data=videos", "data.root=clips", f"run_root={tmp_path}/runs"]
    nodes = []
    for rank in range(2):
        for seed in range(3 - rank):
            save_clip(tmp_path / f"{rank}/clips/{seed}.mkv", pan(seed, 5))
        started = {"RANK": rank, "LOCAL_RANK": 0, "WORLD_SIZE": 2, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
        environment = os.environ | {name: str(value) for name, value in started.items()}
        command = [*COMMAND, *keys, "trainer.num_nodes=2"]
        nodes.append(
            subprocess.Popen(command, cwd=tmp_path / str(rank), env=environment, stderr=subprocess.PIPE, text=True)
        )
    for node in nodes:
        assert "differ in their training data: process 0 has 6 triplets" in node.communicate(timeout=120)[1]
        assert node.returncode == 1
    assert not run_folders(tmp_path / "runs")


def test_several_who_ask_at_once_never_see_a_finished_run_as_running(lab):
    lab("task=evaluate", "method=blend", "wandb.mode=disabled")
    folder = RunFolder(run_folders("runs")[0])
    states = set()
    askers = [
        threading.Thread(target=lambda: states.update(status_of(folder)["state"] for _ in range(300))) for _ in "abc"
    ]
    for asker in askers:
        asker.start()
    for asker in askers:
        asker.join()
    assert states == {"finished"}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it watches only once its libraries are loaded")
def test_a_killed_dry_run_leaves_nothing_behind(tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    keys = ["scale=smoke", "wandb.mode=disabled", "dry_run=true"]
    with subprocess.Popen([*COMMAND, *keys], cwd=tmp_path, env=environment) as job:
        while job.poll() is None and not list(tmp_path.glob("*/config.json")):
            time.sleep(0.01)
        time.sleep(0.3)
        job.kill()
    deadline = time.monotonic() + 60
    while list(tmp_path.glob("*/config.json")) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert job.returncode == -signal.SIGKILL
    assert not list(tmp_path.glob("*/*.json"))
