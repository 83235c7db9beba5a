"""DDP and launchers, with real processes on loopback."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import make_ucf101, read_json, read_wandb, run_folders

from sepconv_lab.config.compose import compose
from sepconv_lab.evaluation.protocol import SCORES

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
    config = compose(["hydra/launcher=slurm", "trainer.devices=4"])
    launcher = config.hydra.launcher
    assert (launcher.tasks_per_node, launcher.gpus_per_node, launcher.nodes) == (4, 4, 1)


# The second rank fails while the first waits for it, and leaving the group hangs, as NCCL's can.
ONE_RANK_FAILS = """
import os, time
if "RANK" in os.environ:
    import torch.distributed
    from sepconv_lab.evaluation.scoring import Scorer
    def score(*_):
        if os.environ["RANK"] == "1":
            raise ZeroDivisionError("in one rank")
        time.sleep(3600)
    Scorer.score, torch.distributed.destroy_process_group = score, lambda: time.sleep(3600)
"""


@pytest.mark.slow
def test_a_parallel_sweep_with_loader_workers(smoke):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    smoke("-m", "seed=0,1", "workers=1", "hydra/launcher=parallel", f"run_root={Path('runs').resolve()}")
    assert [(folder / "results.json").is_file() for folder in run_folders("runs")] == [True, True]


@pytest.mark.slow
@pytest.mark.parametrize(
    "starter", [[], ["torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", "-m"]]
)
def test_one_failing_rank_ends_the_job_with_its_error(tmp_path, starter):
    (tmp_path / "sitecustomize.py").write_text(ONE_RANK_FAILS)
    settings = ["task=evaluate", "method=blend", "wandb.mode=disabled", "trainer.accelerator=cpu", "trainer.devices=2"]
    paths = os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])])
    done = subprocess.run(
        [sys.executable, "-m", *starter, "sepconv_lab", *settings],
        cwd=tmp_path, env=os.environ | {"PYTHONPATH": paths}, capture_output=True, text=True, timeout=200,
    )  # fmt: skip
    assert (done.returncode, "error: ZeroDivisionError: in one rank" in done.stderr) == (1, True)


def test_slurm_takes_a_list_of_devices_and_refuses_to_guess_their_number(refused):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    launcher = compose(["hydra/launcher=slurm", "trainer.devices=[0,1]"]).hydra.launcher
    assert (launcher.tasks_per_node, launcher.gpus_per_node) == (2, 2)
    for devices in ("auto", "-1"):
        assert "Slurm needs the number" in refused(
            "-m", "hydra/launcher=slurm", "scale=smoke", f"trainer.devices={devices}"
        )
