"""Metrics, checkpoints and archives behave as PyTorch's own parts do, and lose nothing."""

import lzma
import time
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import torchmetrics
from helpers import UNSCORED, make_vimeo, pan, run_folders, save_clip, tiny_model
from skimage.metrics import peak_signal_noise_ratio

import sepconv_lab
from sepconv_lab.evaluation.metrics import IE, MAE, PSNR, SSIM
from sepconv_lab.inference.any_time import at_time
from sepconv_lab.inference.ensemble import Ensemble
from sepconv_lab.training import SepConvModule, TripletDataModule

QUIET = {"accelerator": "cpu", "logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


@pytest.mark.parametrize(("dtype", "white"), [(np.uint8, 255), (np.uint16, 65535), (np.int64, 255)])
def test_integers_get_their_true_score(dtype, white):
    first, last = np.random.default_rng(0).integers(white + 1, size=(2, 1, 3, 16, 16)).astype(dtype)
    expected = peak_signal_noise_ratio(first.astype(float), last.astype(float), data_range=white)
    assert PSNR()(torch.from_numpy(first), torch.from_numpy(last)).item() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("scale", [255, -1])
def test_a_truth_on_another_scale_is_refused(scale):
    with pytest.raises(sepconv_lab.InputError, match="the truth spans"):
        PSNR()(*scale * torch.rand(2, 1, 3, 8, 8))


def test_metrics_keep_their_own_values_in_a_collection():
    first, last = torch.rand(2, 1, 3, 16, 16)
    kinds = PSNR, SSIM, IE, MAE
    together, alone = torchmetrics.MetricCollection([kind() for kind in kinds]), [kind() for kind in kinds]
    for pair in [(first, first), (first, last)]:
        for metric in (together, *alone):
            metric.update(*pair)
    assert together.compute() == {type(metric).__name__: metric.compute() for metric in alone}


@pytest.mark.slow
@pytest.mark.parametrize("part", ["model", "module", "network"])
def test_what_was_trained_under_compile_opens(tmp_path, part):
    model = tiny_model(network=True)
    module = SepConvModule(model)
    if part == "model":
        module.model = torch.compile(model, backend="eager")
    elif part == "network":
        model.network = torch.compile(model.network, backend="eager")
    else:
        module = torch.compile(module, backend="eager")
    trainer = pl.Trainer(max_steps=2, val_check_interval=2, limit_val_batches=1, **QUIET)
    trainer.fit(module, TripletDataModule(crop=16, batch_size=2))
    trainer.save_checkpoint(tmp_path / "trainer.ckpt")
    sepconv_lab.save(model, tmp_path / "saved.safetensors")
    frames = torch.rand(2, 1, 3, 32, 32)
    with torch.no_grad():
        for name in ("trainer.ckpt", "saved.safetensors"):
            torch.testing.assert_close(sepconv_lab.load(tmp_path / name)(*frames), model.eval()(*frames))


@pytest.mark.parametrize("name", ["swift", "crisp", "compact"])
def test_a_built_in_model_compiles_quietly(name, capfd, recwarn):
    model, frames = sepconv_lab.load(name), torch.rand(2, 1, 3, 64, 64)
    torch.testing.assert_close(torch.compile(model, backend="eager")(*frames), model(*frames))
    assert not capfd.readouterr().err and not [each for each in recwarn if "Dynamo" in str(each.message)]


@pytest.mark.parametrize("damage", ["second half", "one bit"])
def test_a_damaged_safetensors_file_is_refused(tmp_path, damage):
    path = tmp_path / "model.safetensors"
    sepconv_lab.save(tiny_model(), path)
    content = bytearray(path.read_bytes())
    if damage == "one bit":
        content[-100] ^= 1
    else:
        content[len(content) // 2 :] = bytes(len(content) - len(content) // 2)
    path.write_bytes(content)
    with pytest.raises(sepconv_lab.InputError, match="is damaged"):
        sepconv_lab.load(path)


def test_a_network_that_saw_only_midpoints_is_asked_for_no_other_time(smoke, tmp_path):
    make_vimeo(tmp_path / "data", size=(64, 64))
    keys = "architecture=rife", "crop=64", UNSCORED
    smoke(*keys, "run_root=any")
    smoke(*keys, "data=vimeo90k", "warm_up.steps=1", "run_root=midpoints")
    smoke(*keys, "data=vimeo90k", f"init={run_folders('any')[0]}", "run_root=tuned")
    models = {root: sepconv_lab.load(run_folders(root)[0]) for root in ("any", "midpoints", "tuned")}
    assert [model.makes_any_time for model in models.values()] == [True, False, True]

    model, (first, last) = models["midpoints"], torch.rand(2, 1, 3, 64, 64)
    quarter = model(first, model(first, last))
    torch.testing.assert_close(Ensemble().predict(*at_time(model, first, last, 0.25)), quarter)
    with pytest.raises(sepconv_lab.InputError, match="only the midpoint"):
        model(first, last, t=0.25)
    sepconv_lab.save(model, "copy.safetensors")
    assert not sepconv_lab.load("copy.safetensors").makes_any_time

    times = []
    model.analyse = lambda *given, analyse=model.analyse: times.append(given[2].item()) or analyse(*given)
    list(sepconv_lab.interpolate_frames(pan(0, 2, 64, 64), factor=4, model=model))
    assert times == [0.5] * 3


def test_an_archive_keeps_the_scores_that_only_it_held(smoke, lab, tmp_path):
    save_clip(tmp_path / "mine/a.mkv", pan(0, 5))
    blend = "task=evaluate", "method=blend"
    smoke(*blend, "benchmarks=[synthetic,./mine]", "metrics=[ssim_3d]", "run_root=first")
    smoke(*blend, "ensemble.size=2", "run_root=second")
    for root in ("first", "second"):
        lab("archive", root, "-o", "study.jsonl.xz")
    held = {(row["benchmark"], row["ensemble"], "ssim_3d" in row) for row in sepconv_lab.results("study.jsonl.xz")}
    assert held == {("synthetic", 1, True), ("mine", 1, True), ("synthetic", 2, False)}


@pytest.mark.parametrize("depth", [200, 100_000])
def test_a_deep_archive_is_refused(refused, depth):
    Path("deep.jsonl.xz").write_bytes(lzma.compress(b"[" * depth + b"]" * depth))
    assert "deep.jsonl.xz is" in refused("report", "deep.jsonl.xz")


@pytest.mark.parametrize(
    "tags",
    [
        ["x", *(f"${{wandb.tags[{n}]}}" * 10 for n in range(11))],
        ["x", *(f"${{oc.select:wandb.tags.{n}}}" * 10 for n in range(11))],
        [*(f"${{wandb.tags.{n + 1}}}" for n in range(2000)), "x"],
        [["x"], *([f"${{wandb.tags.{n}}}"] * 10 for n in range(11))],
    ],
    ids=["brackets", "resolver", "chain", "lists"],
)
def test_interpolations_that_multiply_are_refused_however_they_are_spelt(refused, own, tags):
    folder = own({"big.yaml": f"defaults: [config, _self_]\nwandb:\n  tags: {tags}\n"})
    start = time.process_time()
    assert "past the limit" in refused(folder, "--config-name", "big", "scale=smoke", "dry_run=true")
    assert time.process_time() - start < 60  # Expanding them would take years.


def test_a_report_needs_no_installed_package(smoke, monkeypatch):
    from importlib import metadata

    version = metadata.version
    monkeypatch.setattr(metadata, "version", lambda name: version("absent" if name == "sepconv-lab" else name))
    smoke("-m", "task=evaluate", "method=blend,repeat")
    assert f"sepconv-lab {sepconv_lab.__version__}" in next(Path("runs").glob("sweeps/*/report.html")).read_text()
