"""Real W&B, offline."""

import socket
import sys

import pytest
from helpers import of_the_curves, read_json, read_wandb, run_command, run_folders
from PIL import Image


def test_a_run_logs_its_config_curves_scores_and_pictures(smoke):
    assert "wandb sync runs/" in smoke("+ablation=network", "wandb.mode=auto", "wandb.log_model=true").err
    (run,), (folder,) = read_wandb("runs"), run_folders("runs")
    assert (run["config"]["techniques"]["network"], run["config"]["techniques"]["kernel_norm"], run["exit"]) == (
        True,
        False,
        0,
    )
    logged = [{key: value for key, value in row.items() if not key.startswith("_")} for row in run["history"]]
    assert list(map(of_the_curves, logged[:-1])) == read_json(folder / "curves.json")["points"]
    assert [row["step"] for row in logged if "validation/psnr" in row] == [2, 4]
    assert logged[-1]["synthetic/psnr"] == read_json(folder / "results.json")["benchmarks"]["synthetic"]["psnr"]
    for kind in ("inputs", "prediction", "truth", "error", "kernels"):
        assert Image.open(run["files"] / logged[-1][f"synthetic_pictures/{kind}/filenames"][0]).width >= 128
    assert run["artifacts"] == ["model"]

    smoke("+ablation=network", "wandb.mode=auto")
    assert len(read_wandb("runs")) == 1


def test_a_log_is_whole_before_its_run_counts_as_published(smoke, monkeypatch):
    # `finish` does not wait for the service to write. This is the slowest that the service can be.
    monkeypatch.setattr("wandb.Run.finish", lambda *_, **__: None)
    hooks = sys.exit, sys.excepthook
    smoke("task=evaluate", "method=blend", "wandb.mode=offline")
    (run,) = read_wandb("runs")
    assert (run["job_type"], run["exit"]) == ("evaluate", 0)
    assert "synthetic/psnr" in run["history"][-1]
    assert (sys.exit, sys.excepthook) == hooks


def test_a_run_made_without_wandb_can_be_logged_later(smoke):
    smoke()
    smoke("wandb.mode=offline")
    assert [row["step"] for row in read_wandb("runs")[0]["history"] if "train/loss" in row] == [1, 2, 3, 4]


def test_training_outlives_wandb_and_catches_up_later(smoke, monkeypatch):
    import wandb

    def lost(*_):
        raise ConnectionResetError("Connection lost")

    with monkeypatch.context() as patch:
        patch.setattr(wandb.Run, "log", lost)
        assert smoke("wandb.mode=offline").err.count("W&B stopped logging") == 1
    assert "Already trained" in smoke("wandb.mode=offline").err
    assert [row["step"] for row in read_wandb("runs")[-1]["history"] if "train/loss" in row] == [1, 2, 3, 4]


@pytest.mark.parametrize(("key", "reason"), [("", "you are not logged in"), ("a" * 40, "does not answer")])
@pytest.mark.slow
def test_no_login_or_no_network_means_offline(lab, tmp_path, monkeypatch, key, reason):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{unused.getsockname()[1]}")
        monkeypatch.setenv("WANDB_API_KEY", key)
        monkeypatch.delenv("WANDB_MODE")
        done = run_command("task=evaluate", "method=blend")
    assert done.returncode == 0, done.stderr
    assert reason in done.stderr
    assert "wandb sync" in done.stderr
    assert len(read_wandb("runs")) == 1
