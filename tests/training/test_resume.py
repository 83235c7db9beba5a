"""Interruptions of every kind, and then the same command again."""

import errno
import logging
import os
import random
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from helpers import COMMAND, read_json, read_wandb, run_folders, weights

SETTINGS = [
    "+ablation=kernel_norm",
    "trainer.max_steps=12",
    "checkpoint_every=3",
    "optimizer.name=soap",
    "trainer.log_every_n_steps=4",
    "benchmarks=[]",
]


def assert_same_as_uninterrupted(smoke, *settings):
    smoke(*settings, "run_root=whole")
    (resumed,), (whole,) = run_folders("runs"), run_folders("whole")
    torch.testing.assert_close(weights(resumed), weights(whole), rtol=0, atol=0)
    assert read_json(resumed / "curves.json")["points"] == read_json(whole / "curves.json")["points"]
    assert not list(resumed.rglob("*.partial"))


@pytest.mark.parametrize(
    ("number", "optimizer"), [(signal.SIGTERM, "soap"), (signal.SIGINT, "adamax"), (signal.SIGTERM, "factored_soap")]
)
@pytest.mark.slow
def test_a_signal_saves_and_the_same_command_continues(smoke, at_step, number, optimizer):
    settings = *SETTINGS, f"optimizer.name={optimizer}"
    at_step[5] = at_step[8] = lambda _: signal.raise_signal(number)
    assert "saved step 5" in smoke(*settings, "wandb.mode=offline", status=128 + number).err
    assert "Continuing from step 5" in smoke(*settings, status=128 + number).err
    smoke(*settings, "wandb.mode=offline")
    before, after = read_wandb("runs")
    assert before["id"] == after["id"]
    assert [[row["step"] for row in run["history"] if "train/loss" in row] for run in (before, after)] == [[4], [8, 12]]
    assert_same_as_uninterrupted(smoke, *settings)


def test_a_launchers_handler_runs_after_the_save(smoke, at_step):
    saved = []
    before = signal.signal(signal.SIGUSR2, lambda *_: saved.extend(Path("runs").glob("*/checkpoints/*5.ckpt")))
    at_step[5] = lambda _: signal.raise_signal(signal.SIGUSR2)
    try:
        smoke(*SETTINGS)
    finally:
        signal.signal(signal.SIGUSR2, before)
    assert len(saved) == 1


def test_accumulation_keeps_the_batch_even_across_a_resume(smoke, at_step):
    settings = *SETTINGS, "optimizer.name=adamax"
    at_step[5] = lambda _: signal.raise_signal(signal.SIGTERM)
    smoke(*settings, status=143)
    smoke(*settings, "trainer.accumulate_grad_batches=2")
    smoke(*settings, "run_root=whole")
    resumed, whole = (read_json(run_folders(root)[0] / "curves.json")["points"] for root in ("runs", "whole"))
    torch.testing.assert_close(resumed, whole, rtol=1e-3, atol=0)


def test_a_damaged_checkpoint_falls_back_to_the_one_before(smoke, at_step):
    at_step[8] = lambda _: signal.raise_signal(signal.SIGTERM)
    smoke(*SETTINGS, status=143)
    older, newest = sorted(Path("runs").glob("*/checkpoints/*.ckpt"))
    newest.write_bytes(newest.read_bytes()[:-300])
    err = smoke(*SETTINGS).err
    assert f"warning: {newest} is damaged" in err
    assert ("Continuing from step 6" in err, older.name) == (True, "step-000000006.ckpt")
    assert_same_as_uninterrupted(smoke, *SETTINGS)


@pytest.mark.parametrize(
    ("scale", "what"), [(float("nan"), "the loss is not finite at step 6"), (None, "a weight is not finite at step 6")]
)
def test_nan_stops_training_and_keeps_the_last_good_checkpoint(smoke, at_step, scale, what):
    def spoil(result):
        if scale is None:
            result["loss"].register_hook(lambda grad: grad * float("nan"))
        return result | {"loss": result["loss"] * (scale or 1)}

    at_step[6] = spoil
    assert what in smoke(*SETTINGS, status=1).err
    (kept,) = Path("runs").glob("*/checkpoints/*")
    assert all(value.isfinite().all() for value in torch.load(kept, weights_only=True)["state_dict"].values())


def test_a_full_disk_is_one_line_and_loses_nothing(smoke, at_step, monkeypatch):
    def full(path, content):
        with path.open("wb") as file:
            file.write(content[:100])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        at_step[5] = lambda _: patch.setattr(Path, "write_bytes", full)
        err = smoke(*SETTINGS, status=1).err
    assert "Traceback" not in err
    assert err.splitlines()[-1].startswith("error: No space left on device: runs/")
    assert [path.name for path in Path("runs").glob("*/checkpoints/*")] == ["step-000000003.ckpt"]
    smoke(*SETTINGS)
    assert_same_as_uninterrupted(smoke, *SETTINGS)


def test_a_second_start_waits_for_the_first(smoke, at_step, monkeypatch):
    seen, waiting = [], threading.Event()

    def notice(record):
        if record.getMessage().startswith("Waiting"):
            waiting.set()
        return True

    def rival():
        with FileLock(next(Path("runs/.locks").iterdir())):
            seen.extend(Path("runs").glob("*/model.ckpt"))
            holding.set()
            waiting.wait(60)

    holding, thread = threading.Event(), threading.Thread(target=rival)
    at_step[1] = lambda _: thread.start()
    smoke(*SETTINGS)
    holding.wait()
    monkeypatch.setattr(logging.getLogger("sepconv_lab.runs.lock"), "filters", [notice])
    err = smoke(*SETTINGS).err
    thread.join()
    assert len(seen) == 1
    assert "Waiting for another process" in err
    assert "Already trained" in err


# Dies with half of its second checkpoint on disk.
KILLED_MID_WRITE = """
import os, pathlib, signal, sys
from sepconv_lab.__main__ import main
write = pathlib.Path.write_bytes
def half(path, content):
    if path.name.startswith(".step-000000006"):
        write(path, content[: len(content) // 2])
        os.kill(os.getpid(), signal.SIGKILL)
    return write(path, content)
pathlib.Path.write_bytes = half
main(sys.argv[1:])
"""


@pytest.mark.slow
def test_sigkill_changes_no_bit(smoke):
    settings = [*SETTINGS, "trainer.max_steps=24"]
    arguments = ["scale=smoke", "wandb.mode=disabled", *settings]
    assert (
        subprocess.run([sys.executable, "-c", KILLED_MID_WRITE, *arguments], capture_output=True).returncode
        == -signal.SIGKILL
    )
    assert len(list(Path("runs").rglob("*.partial"))) == 1
    with subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(Path("runs").glob("*/checkpoints/step-0000000[1-9]*")):
            time.sleep(0.01)
        time.sleep(random.Random(0).uniform(0, 0.1))
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert "Continuing from step" in smoke(*settings).err
    assert_same_as_uninterrupted(smoke, *settings)


@pytest.mark.parametrize("workers", [0, 1])
def test_growing_crops_resume_exactly_on_either_side_of_a_change(smoke, at_step, workers):
    settings = (
        *SETTINGS,
        "crop_schedule=[{at:0.5,crop:24,batch_size:2},{at:0.75,crop:32,batch_size:1}]",
        f"workers={workers}",
    )
    at_step[5] = at_step[6] = at_step[10] = lambda _: signal.raise_signal(signal.SIGTERM)
    for _ in range(3):
        smoke(*settings, status=143)
    smoke(*settings)
    assert_same_as_uninterrupted(smoke, *settings)
