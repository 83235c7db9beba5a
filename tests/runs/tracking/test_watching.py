"""What W&B gets during a training, read back from its own file."""

import pytest
import torch
import wandb
from helpers import read_json, read_wandb, run_folders, weights
from PIL import Image

from sepconv_lab.runs.tracking import tracker
from sepconv_lab.training.module import SepConvModule

LOSS = """
    def both(prediction, truth):
        return {"mean": (prediction - truth).abs().mean(), "square": (prediction - truth).square().mean()}
"""


def test_every_series_is_there_and_watching_changes_nothing(smoke, own, monkeypatch):
    norms, step = [], SepConvModule.on_before_optimizer_step
    monkeypatch.setattr(
        SepConvModule,
        "on_before_optimizer_step",
        lambda module, *rest: (
            norms.append(torch.cat([each.grad.flatten() for each in module.model.parameters()]).norm())
            or step(module, *rest)
        ),
    )
    monkeypatch.setenv("WANDB_TAGS", "mine")
    settings = own({"terms.py": LOSS}), "+ablation=contextual", "loss._target_=terms.both", "ema=0.5", "warm_up.steps=1"
    smoke(*settings, "benchmark_every=2", "wandb.mode=offline", f"wandb.group={'g' * 200}")
    (run,), (folder,) = read_wandb("runs"), run_folders("runs")

    def series(name):
        return {row["step"]: row[name] for row in run["history"] if name in row}

    terms = [series(f"loss/{name}") for name in ("both.mean", "both.square", "contextual")]
    assert series("loss/one_sided").keys() == {1} and series("train/motion_curriculum") == {1: 1, 2: 0, 3: 0, 4: 0}
    assert [sum(each[n] for each in terms) for n in (2, 3, 4)] == pytest.approx(list(series("train/loss").values())[1:])
    # The first two steps are the trial of the user's loss.
    assert list(series("train/gradient_norm").values()) == pytest.approx([each.item() for each in norms[2:]], rel=1e-4)
    assert len(rates := series("speed/samples_per_second")) == 4 and min(rates.values()) > 0
    assert all(0 < series("speed/data_wait")[n] < 1 for n in rates)
    for kind in ("prediction", "error", "kernels"):
        files = series(f"pictures/{kind}/filenames")
        assert files.keys() == {2, 4} and len(files[4]) <= wandb.Image.MAX_ITEMS
        assert min(Image.open(run["files"] / files[4][0]).size) > 64
    watched = series("during_training/synthetic/psnr")
    assert (
        watched.keys() == {2, 4} and watched[4] == read_json(folder / "results.json")["benchmarks"]["synthetic"]["psnr"]
    )
    assert run["tags"] == ["mine", "delayed_padding", "input_norm", "network", "kernel_norm", "contextual", "plateaued"]
    assert len(run["group"]) == tracker.MOST_NAME
    smoke(*settings, "benchmarks=[]", "run_root=unwatched")
    torch.testing.assert_close(weights(folder), weights(run_folders("unwatched")[0]), rtol=0, atol=0)


def test_our_limits_are_the_clients():
    wandb.Settings(run_tags=["t" * tracker.MOST_TAG])
    with pytest.raises(ValueError, match="64"):
        wandb.Settings(run_tags=["t" * (tracker.MOST_TAG + 1)])
    assert tracker.panel_key('../a:b/c|"d') == "_/a_b/c_d"
