"""The motion prior through real Hydra: its row, its estimators and its checkpoints."""

import re
import shutil
import sys
from pathlib import Path

import pytest
import torch
from helpers import EXAMPLES, make_ucf101, read_json, run_folders, weights

import sepconv_lab


def test_its_row_follows_the_papers_and_is_marked_as_ours(smoke, tmp_path):
    make_ucf101(tmp_path / "data", 2)
    rows = "+ablation=ensemble,motion_prior"
    out = smoke("-m", "+sweeps=ablation", rows, "benchmarks=[ucf101]", "trainer.max_steps=1").out
    assert re.search(r"\+ self-ensembling .*1 plateaued.*\n\+ motion prior \(ours\) +1 +[\d.]+", out)
    assert [folder.name.split("-")[0] for folder in run_folders("runs")] == ["contextual", "motion_prior"]


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["swift", "crisp", "compact"])
def test_resuming_and_workers_change_no_bit(smoke, monkeypatch, recipe):
    from sepconv_lab.training.module import SepConvModule

    command = f"+recipe={recipe}", "crop=16", "batch_size=2", "validation_crops=2", "benchmarks=[]"
    command += "trainer.max_steps=4", "checkpoint_every=2"
    command += ("model.width=2",) * (recipe != "swift")  # That one starts from crisp's weights.
    smoke(*command, "workers=1")
    (folder,) = run_folders("runs")
    straight, losses = weights(folder), SepConvModule.losses
    shutil.rmtree("runs")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            SepConvModule, "losses", lambda self, *batch: losses(self, *batch) if self.global_step < 3 else 1 / 0
        )
        smoke(*command)
    assert "Continuing from step 3" in smoke(*command).err
    torch.testing.assert_close(weights(folder), straight, rtol=0, atol=0)


def test_training_in_bfloat16_changes_only_rounding(smoke):
    losses = {}
    for precision in ("float32", "bfloat16"):
        smoke("+ablation=motion_prior", "benchmarks=[]", f"precision={precision}", f"run_root={precision}")
        points = read_json(run_folders(precision)[0] / "curves.json")["points"]
        losses[precision] = [point["train/loss"] for point in points if "train/loss" in point]
    assert losses["bfloat16"] != losses["float32"]
    assert losses["bfloat16"] == pytest.approx(losses["float32"], rel=0.01)  # bfloat16 keeps 8 bits.


def test_an_estimator_of_ones_own(smoke, refused, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(EXAMPLES)
    make_ucf101(tmp_path / "data", 1)
    own = "estimator=farneback", f"--config-dir={EXAMPLES}"
    smoke("techniques.motion_prior=true", "benchmarks=[ucf101]", "trainer.max_steps=1", *own)
    (folder,) = run_folders("runs")
    farneback = sys.modules.pop("my_estimator").Farneback(15)

    assert "my_estimator.Farneback" in refused("task=evaluate", f"checkpoint={folder}")
    assert "my_estimator" not in sys.modules
    frames = torch.rand(2, 1, 3, 24, 32)
    assert sepconv_lab.load(folder, estimator=farneback)(*frames, 0.3).shape == frames[0].shape

    def psnr(pattern):
        (path,) = Path("runs").glob(f"{pattern}/results.json")
        return read_json(path)["benchmarks"]["ucf101"]["psnr"]

    for arguments in ([f"checkpoint={folder}", *own], ["method=flow", *own], ["method=flow"]):
        smoke("task=evaluate", "benchmarks=[ucf101]", *arguments)
    assert psnr("evaluate-only*") == psnr(folder.name)
    assert psnr("evaluate-flow_with_Farneback-*") != psnr("evaluate-flow-*")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("estimator=external", "give estimator.model._target_"),
        ("estimator=external estimator.model._target_=absent.Flow", "cannot build absent.Flow"),
        ("loss=l2", "unknown loss 'l2': choose from charbonnier, l1"),
    ],
)
def test_bad_settings_are_refused_before_training(refused, arguments, message):
    assert message in refused("scale=smoke", "techniques.motion_prior=true", *arguments.split())
    assert not Path("runs").exists()
