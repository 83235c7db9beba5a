"""What leaves the machine, as W&B's own offline file has it."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from helpers import COMMAND, pan, read_json, read_wandb, run_folders, save_clip

import sepconv_lab

PRIVATE = [
    "data=videos",
    "data.root=secret_client/train",
    "benchmarks=[secret_client/unreleased_shot.mkv]",
    "benchmark_every=2",
    "wandb.mode=offline",
]


@pytest.fixture
def footage(tmp_path):
    for seed, name in enumerate(["train/wedding_a", "train/wedding_b", "unreleased_shot"]):
        save_clip(tmp_path / f"secret_client/{name}.mkv", pan(seed, 5))


def sent(root):
    """The logs, and the files that go with them."""
    logs = list(Path(root).rglob("*.wandb"))
    files = [path for log in logs for path in (log.parent / "files").rglob("*") if path.is_file()]
    return b"".join(path.read_bytes() for path in (*logs, *files)), files


@pytest.mark.usefixtures("footage")
def test_a_run_on_private_clips_sends_no_frame_name_host_or_path(smoke, tmp_path):
    smoke(*PRIVATE, f"run_root={tmp_path}/runs")
    content, files = sent("runs")
    assert not files
    for secret in ("secret_client", "wedding", "unreleased", socket.gethostname(), str(tmp_path), sys.prefix):
        assert secret.encode() not in content
    assert not re.search(rb'"/\w+/', content)
    (run,) = read_wandb("runs")
    (alias,) = run["config"]["benchmarks"]
    scores = read_json(run_folders("runs")[0] / "results.json")["benchmarks"]["unreleased_shot"]
    assert run["history"][-1][f"{alias}/psnr"] == scores["psnr"]
    assert any(f"during_training/{alias}/psnr" in row for row in run["history"])


@pytest.mark.slow
@pytest.mark.usefixtures("footage")
def test_nor_does_a_sweeps_summary(smoke):
    smoke("-m", *PRIVATE, "seed=0,1")
    content, files = sent("runs/sweeps")
    assert b"own_" in content
    assert not [path for path in files if "sample" in path.name]
    assert not re.search(b"secret_client|wedding|unreleased", content)
    assert "unreleased_shot" in next(Path("runs/sweeps").glob("*/report.md")).read_text()


@pytest.mark.usefixtures("footage")
def test_they_are_sent_when_asked_for(smoke):
    smoke(*PRIVATE, "wandb.log_private=true")
    content, files = sent("runs")
    assert b"unreleased_shot/psnr" in content
    assert {"pictures", "unreleased_shot_pictures"} <= {path.parent.name for path in files}


def test_the_callers_own_run_stays_open(tmp_path, monkeypatch):
    import wandb

    monkeypatch.chdir(tmp_path)
    try:
        with wandb.init(project="mine", dir=tmp_path, id="mine") as mine:
            sepconv_lab.run("task=evaluate", "method=blend")
            assert wandb.run is mine
            mine.log({"after": 1})
    finally:
        wandb.teardown()
    assert read_wandb("wandb")[0]["history"][0]["after"] == 1
    assert "synthetic/psnr" in read_wandb("runs")[0]["history"][0]


def test_no_key_has_a_comma_or_a_space(smoke, own):
    flag = own(
        {"loss/odd.yaml": "_target_: odd.odd", "odd.py": "def odd(a, b): return {'l1, far': (a - b).abs().mean()}"}
    )
    smoke(flag, "loss=odd", "split_scores=true", "wandb.mode=offline")
    keys = {key for row in read_wandb("runs")[0]["history"] for key in row}
    assert {"loss/odd.l1_far", "synthetic/psnr_occluded"} <= keys
    assert not [key for key in keys if re.search("[, ]", key)]


@pytest.mark.slow
def test_after_a_kill_the_whole_curve_is_sent_once(smoke):
    keys = ["scale=smoke", "trainer.max_steps=80", "checkpoint_every=20", "benchmarks=[]", "wandb.mode=offline"]
    with subprocess.Popen([*COMMAND, *keys], start_new_session=True, stderr=subprocess.DEVNULL) as job:
        while job.poll() is None and not list(Path("runs").glob("*/checkpoints/step-*40.ckpt")):
            time.sleep(0.01)
        os.killpg(job.pid, signal.SIGKILL)
    assert "Continuing from step" in smoke(*keys).err
    steps = [row["step"] for run in read_wandb("runs") for row in run["history"] if "train/loss" in row]
    assert steps == list(range(1, 81))
