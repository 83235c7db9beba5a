"""Imperfect data, damaged run folders, and state that a resume must keep."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import UNSCORED, make_vimeo, read_json, run_folders, validations, weights

VIMEO = "data=vimeo90k", "trainer.max_steps=12", "checkpoint_every=2", UNSCORED
EMA = "+trainer.callbacks={_target_:pytorch_lightning.callbacks.EMAWeightAveraging,decay:0.8}"


def truncate(path):
    content = Path(path).read_bytes()
    Path(path).write_bytes(content[: len(content) // 2])
    return content


def middle_frames(count=14):
    return sorted(make_vimeo(Path("data"), count).glob("vimeo_triplet/sequences/*/*/im2.png"))[: count - 2]


def stop(_):
    signal.raise_signal(signal.SIGTERM)


def assert_same(root, other):
    (one,), (two,) = run_folders(root), run_folders(other)
    torch.testing.assert_close(weights(one), weights(two), rtol=0, atol=0)
    assert read_json(one / "curves.json")["points"] == read_json(two / "curves.json")["points"]


@pytest.mark.parametrize("index", [0, 5])
def test_a_damaged_sample_is_named_once_counted_and_replaced_alike_by_workers(smoke, index):
    truncate(path := middle_frames()[index])
    for root, workers in (("runs", 0), ("other", 2)):
        smoke(*VIMEO, f"workers={workers}", f"run_root={root}")
        (folder,) = run_folders(root)
        assert (folder / "log.txt").read_text().count(f"{path} is damaged") == 1
        assert read_json(folder / "run.json")["damaged_samples"]["count"] == 1
    assert_same("runs", "other")


def test_too_much_damage_saves_and_the_run_goes_on_after_the_repair(smoke, lab, at_step):
    paths, whole = middle_frames(24)[1:8], {}
    at_step[1] = lambda _: whole.update({path: truncate(path) for path in paths})
    settings = *VIMEO, "batch_size=1", "checkpoint_every=100", "trainer.max_steps=30", "validation_crops=0"
    assert "more than 3 of the 20 train samples are damaged" in smoke(*settings, status=1).err
    (folder,) = run_folders("runs")
    (checkpoint,) = folder.glob("checkpoints/*")
    for path, content in whole.items():
        path.write_bytes(content)
    assert f"Continuing from step {int(checkpoint.stem[5:])}" in lab(f"from_run={folder}").err
    assert "Already trained" in smoke(*settings).err
    assert run_folders("runs") == [folder]


def test_a_users_item_that_raises_is_replaced_too(smoke, own):
    code = """
    import torch
    class Clips:
        def __len__(self): return 9
        def __getitem__(self, n): return torch.full((3, 3, 16, 16), 1 / n if n != 4 else torch.nan)
    """
    err = smoke("data=clips", UNSCORED, own({"clips.py": code, "data/clips.yaml": "_target_: clips.Clips"})).err
    assert ("ZeroDivisionError" in err, "were replaced: 2" in err) == (True, True)


def test_a_new_run_says_how_to_continue_one_whose_code_has_changed(smoke, lab, own, at_step):
    at_step[2] = stop
    smoke("loss=pseudo_huber", UNSCORED, own(), status=143)
    (old,) = run_folders("runs")
    flag = own({"pseudo_huber.py": "def pseudo_huber(a, b, epsilon): return (a - b).abs().mean()"})
    assert "new run" not in smoke("loss=pseudo_huber", UNSCORED, "seed=1", flag).err
    err = smoke("loss=pseudo_huber", UNSCORED, flag).err
    assert f"{old} stopped at step 2, and differs only in its loss's code" in err
    assert "accept_changes" in lab(f"from_run={old}", flag, status=1).err
    assert "Continuing from step 2" in lab(f"from_run={old}", flag, "accept_changes=[data,code]").err


def test_a_renamed_run_is_used_and_a_copy_is_left_alone(smoke, lab, at_step):
    at_step[2] = stop
    smoke(UNSCORED, status=143)
    (folder,) = run_folders("runs")
    renamed = folder.rename("runs/my_run")
    assert "Continuing from step 2" in lab(f"from_run={renamed}").err
    assert ("Already trained" in smoke(UNSCORED).err, run_folders("runs")) == (True, [renamed])
    backup = Path(shutil.copytree(renamed.rename(folder), f"runs/backup-{folder.name}"))
    (backup / "mine").touch()
    smoke(UNSCORED, "fresh=true")
    assert (backup / "mine").exists()
    assert [each.name.partition(".")[0] for each in run_folders("runs/.replaced")] == [folder.name]


@pytest.mark.parametrize("name", ["results.json", "run.json", "curves.json"])
def test_a_damaged_record_is_made_again(smoke, name):
    smoke()
    (folder,) = run_folders("runs")
    score = read_json(folder / "results.json")["benchmarks"]["synthetic"]["psnr"]
    truncate(folder / name)
    err = smoke().err
    assert (f"{name} is damaged" in err, "Already trained" in err) == (True, True)
    assert read_json(folder / "results.json")["benchmarks"]["synthetic"]["psnr"] == score
    assert read_json(folder / "run.json")["id"] in folder.name


def test_a_damaged_model_is_not_called_trained(smoke):
    smoke(UNSCORED)
    truncate(run_folders("runs")[0] / "model.ckpt")
    assert "add fresh=true" in smoke(UNSCORED, status=1).err.splitlines()[-1]
    assert "Training" in smoke(UNSCORED, "fresh=true").err


@pytest.mark.parametrize(
    "callback",
    [
        "EMAWeightAveraging,decay:0.8",
        "WeightAveraging",
        "EarlyStopping,monitor:validation/psnr,patience:3,min_delta:50",
        "ModelCheckpoint,monitor:validation/psnr,mode:max,save_top_k:2",
    ],
)
def test_stock_callbacks_survive_a_resume(smoke, at_step, callback):
    settings = "+ablation=contextual", "trainer.max_steps=11", UNSCORED
    settings += (f"+trainer.callbacks={{_target_:pytorch_lightning.callbacks.{callback}}}",)
    at_step[3] = at_step[6] = stop
    for status in (143, 143, 0):
        smoke(*settings, status=status)
    smoke(*settings, "run_root=whole")
    assert_same("runs", "whole")


def test_the_last_validation_is_of_the_averaged_weights_that_are_saved(smoke):
    smoke(EMA, "trainer.max_steps=5", "optimizer.lr=0.02", UNSCORED)
    (folder,) = run_folders("runs")
    smoke(f"init={folder}", "trainer.max_steps=1", UNSCORED, "run_root=again")
    assert validations(folder)[5] == pytest.approx(validations(run_folders("again")[0])[0], abs=1e-4)


NETWORK = """
import torch, sepconv_lab
class Net(sepconv_lab.Architecture):
    def __init__(self):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Conv2d(3, 3, 1), torch.nn.BatchNorm2d(3), torch.nn.Dropout())
    def analyse(self, a, b): return self.layers(a + b)
"""


def test_dropout_resumes_exactly_and_batch_norm_makes_each_split_a_run(smoke, own, at_step):
    settings = "architecture=net", UNSCORED, own({"net.py": NETWORK, "architecture/net.yaml": "_target_: net.Net"})
    at_step[2] = stop
    smoke(*settings, status=143)
    assert "BatchNorm" not in smoke(*settings).err
    smoke(*settings, "run_root=whole")
    assert_same("runs", "whole")
    assert "BatchNorm" in smoke(*settings, "trainer.accumulate_grad_batches=2").err
    assert len(run_folders("runs")) == 2
    for passes in (1, 2):
        assert "Already trained" in smoke(*settings, f"trainer.accumulate_grad_batches={passes}").err


# Dies with no warning once the step that its first argument names is done.
KILLED = """
import os, signal, sys
from sepconv_lab.__main__ import main
from sepconv_lab.training import SepConvModule
last = int(sys.argv[1])
SepConvModule.on_train_batch_end = lambda self, *_: self.global_step == last and os.kill(os.getpid(), 9)
main(sys.argv[2:])
"""


@pytest.mark.slow
def test_five_kills_change_no_bit_with_averaged_weights_and_a_damaged_sample(smoke):
    truncate(middle_frames()[5])
    for step in (3, 4, 7, 9, 12):
        command = [sys.executable, "-c", KILLED, str(step), "scale=smoke", "wandb.mode=disabled", *VIMEO, EMA]
        assert subprocess.run(command, capture_output=True).returncode == -signal.SIGKILL
    assert "Continuing from step 10" in smoke(*VIMEO, EMA).err
    smoke(*VIMEO, EMA, "run_root=whole")
    assert_same("runs", "whole")
    assert read_json(run_folders("runs")[0] / "run.json")["damaged_samples"]["count"] == 1


@pytest.mark.slow
@pytest.mark.parametrize(("architecture", "rate"), [("rife", 10), ("bmbc", 1e4)])
def test_a_diverging_job_is_reported_and_the_sweep_goes_on(smoke, tmp_path, architecture, rate):
    settings = [f"architecture={architecture}", f"optimizer.lr={rate},0.001", UNSCORED, "trainer.max_steps=8"]
    if architecture == "bmbc":
        torch.save({"conv1.weight": 0.1 * torch.randn(64, 3, 7, 7)}, "resnet.pth")
        settings.append("architecture.context_weights=resnet.pth")
    assert "FAILED: training diverged" in smoke("-m", *settings, status=1).out
    assert len(list(Path("runs").glob("*/model.ckpt"))) == 1
