"""DDP and launchers, with real processes on loopback."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import make_ucf101, read_json, read_wandb, run_folders
from hydra import compose, initialize_config_dir

from sepconv_lab.evaluation.protocol import SCORES
from sepconv_lab.experiments.config_sources import resource_root

CPU = "trainer.accelerator=cpu"


@pytest.mark.slow
def test_a_multirun_under_ddp_matches_one_process(smoke, lab, tmp_path):
    make_ucf101(tmp_path / "data", 5)
    settings = "+ablation=kernel_norm", "optimizer.name=adamax", "benchmarks=[ucf101]", CPU
    smoke("-m", *settings, "seed=0,1", "trainer.devices=2", "wandb.mode=offline")
    smoke(*settings, "run_root=alone")
    folders, (alone,) = run_folders("runs"), run_folders("alone")
    assert [len(read_wandb(folder)) for folder in folders] == [1, 1]
    assert (folders[0].name, len(list(Path("runs/sweeps").iterdir()))) == (alone.name, 1)
    torch.testing.assert_close(
        *(read_json(folder / "curves.json")["points"] for folder in (folders[0], alone)), rtol=1e-4, atol=0
    )

    lab(
        "task=evaluate",
        f"checkpoint={folders[0]}",
        "benchmarks=[ucf101]",
        "run_root=scored",
        "wandb.mode=disabled",
        CPU,
    )
    by_two, by_one = (read_json(folder / "results.json") for folder in (folders[0], *run_folders("scored")))
    assert (by_two["hardware"]["processes"], by_two["benchmarks"]["ucf101"]["count"]) == (2, 5)
    for key in (*SCORES, "count", "samples"):
        assert by_two["benchmarks"]["ucf101"][key] == by_one["benchmarks"]["ucf101"][key]


@pytest.mark.thorough
def test_the_motion_prior_under_ddp_matches_one_process(smoke):
    settings = "+ablation=kernel_norm", "techniques.motion_prior=true", "benchmarks=[]", CPU
    smoke(*settings, "trainer.devices=2")
    smoke(*settings, "run_root=alone")
    by_two, by_one = (read_json(run_folders(root)[0] / "curves.json")["points"] for root in ("runs", "alone"))
    assert [point["step"] for point in by_two if "train/loss" in point] == [1, 2, 3, 4]
    torch.testing.assert_close(by_two, by_one, rtol=1e-4, atol=0)


@pytest.mark.slow
def test_three_processes_from_torchrun_score_five_samples_once_each(lab, tmp_path):
    make_ucf101(tmp_path / "data", 5)
    settings = ["task=evaluate", "method=blend", "benchmarks=[ucf101]", "wandb.mode=disabled", CPU]
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=3",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
    ]
    subprocess.run([*torchrun, "-m", "sepconv_lab", *settings, "trainer.devices=3"], check=True, timeout=600)
    lab(*settings, "run_root=alone")
    by_three, by_one = (
        read_json(run_folders(root)[0] / "results.json")["benchmarks"]["ucf101"] for root in ("runs", "alone")
    )
    assert (by_three["count"], by_three["psnr"], by_three["samples"]) == (5, by_one["psnr"], by_one["samples"])


@pytest.mark.parametrize(
    ("launcher", "plugin", "seeds"),
    [pytest.param("parallel", "joblib", "0,1", marks=pytest.mark.thorough), ("submitit_local", "submitit", "0")],
)
@pytest.mark.slow
def test_launchers(smoke, launcher, plugin, seeds):
    pytest.importorskip(f"hydra_plugins.hydra_{plugin}_launcher")
    smoke("-m", f"hydra/launcher={launcher}", f"seed={seeds}", f"run_root={Path('runs').resolve()}")
    assert [(folder / "results.json").is_file() for folder in run_folders("runs")] == [True] * len(seeds.split(","))


def test_the_slurm_config_asks_for_one_task_per_gpu():
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    with initialize_config_dir(str(resource_root() / "conf"), version_base="1.3"):
        config = compose("config", ["hydra/launcher=slurm", "trainer.devices=4"], return_hydra_config=True)
    launcher = config.hydra.launcher
    assert (launcher.tasks_per_node, launcher.gpus_per_node, launcher.nodes) == (4, 4, 1)
