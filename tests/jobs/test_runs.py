"""One job through real Hydra: what it writes, what makes it the same run, and what it refuses."""

import functools
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import make_ucf101, make_vimeo, pan, read_json, run_folders, save_clip, save_image, weights
from omegaconf import OmegaConf
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio

from sepconv_lab.data.synthetic.textures import atlas
from sepconv_lab.evaluation.submission import HIDDEN_SCENES
from sepconv_lab.nn.compiling import Compiler


def test_a_run_trains_scores_and_is_then_skipped(smoke, lab):
    out = smoke("+ablation=kernel_norm").out
    (folder,) = run_folders("runs")
    results, trained_at = read_json(folder / "results.json"), (folder / "model.ckpt").stat().st_mtime_ns
    scores = results["benchmarks"]["synthetic"]
    assert (results["format"], scores["count"], len(scores["samples"])) == (1, 16, 16)
    assert re.search(rf"model +{scores['psnr']:.2f}.*\n.*blend +{scores['blend']['psnr']:.2f}", out)
    assert results["versions"]["torch"] == torch.__version__
    assert {"git_commit", "hardware", "started"} <= read_json(folder / "run.json")["attempts"][0].keys()
    assert OmegaConf.load(folder / "config.yaml").techniques.kernel_norm is True
    assert "Training 53,594 parameters" in (folder / "log.txt").read_text()

    assert "Already trained" in smoke("+ablation=kernel_norm").err
    assert (read_json(folder / "results.json"), (folder / "model.ckpt").stat().st_mtime_ns) == (results, trained_at)

    printed = re.search(r"Model: +(.*)", out)[1]
    lab("task=evaluate", f"checkpoint={printed}", "wandb.mode=disabled")
    assert (
        read_json(next(Path("runs").glob("evaluate-*/results.json")))["benchmarks"]["synthetic"]["samples"]
        == scores["samples"]
    )


def test_new_scorings_reuse_the_training_and_overwrite_nothing(smoke, tmp_path):
    make_ucf101(tmp_path / "data", 2)
    done = smoke("benchmarks=[ucf101]")
    assert "377 are missing" in done.err
    assert "not the published set" in done.out
    (folder,) = run_folders("runs")
    first = read_json(folder / "results.json")["benchmarks"]["ucf101"]
    assert (
        "Training"
        not in smoke("techniques.ensemble=true", "benchmarks=[ucf101,synthetic]", "ensemble.reduction=median").err
    )
    assert read_json(folder / "results.json")["benchmarks"]["ucf101"] == first
    assert read_json(folder / "ensembles/8-median/results.json")["benchmarks"]["ucf101"]["psnr"] != first["psnr"]
    make_ucf101(tmp_path / "data", 3)
    smoke("benchmarks=[ucf101]")
    results = read_json(folder / "results.json")
    assert (results["benchmarks"]["ucf101"]["count"], results["superseded"]["ucf101"]) == (3, [first])
    assert run_folders("runs") == [folder]


def test_fresh_sets_the_old_run_aside(smoke):
    smoke("benchmarks=[]")
    assert "Training" in smoke("benchmarks=[]", "fresh=true").err
    (old,), (new,) = run_folders("runs/.replaced"), run_folders("runs")
    torch.testing.assert_close(weights(old), weights(new), rtol=0, atol=0)


def test_videos_workers_and_bfloat16(smoke, tmp_path):
    for seed in range(3):
        save_clip(tmp_path / f"2024/{seed}.mkv", pan(seed, 5))
    common = (
        "+ablation=contextual",
        "data=videos",
        "data.root=2024",
        "benchmarks=[]",
        "precision=bfloat16",
        "trainer.max_epochs=2",
    )
    assert "6 triplets from 2 clips" in smoke(*common).err
    smoke(*common, "workers=1", "run_root=other")
    (one,), (other,) = run_folders("runs"), run_folders("other")
    assert read_json(one / "curves.json")["points"][-1]["step"] == 3
    torch.testing.assert_close(weights(one), weights(other), rtol=0, atol=0)


def test_half_precision_reaches_the_model_and_never_the_benchmark(smoke):
    """Blending has no network, so any difference would come from the samples or the metrics."""
    for precision in ("bfloat16", "float32"):
        atlas.cache_clear()
        smoke("task=evaluate", "method=blend", f"precision={precision}", f"run_root={precision}")
    half, full = (read_json(run_folders(root)[0] / "results.json") for root in ("bfloat16", "float32"))
    assert half["benchmarks"]["synthetic"]["samples"] == full["benchmarks"]["synthetic"]["samples"]


@pytest.mark.slow
def test_the_papers_scale_takes_steps_on_vimeo(lab, tmp_path, vgg_file):
    make_vimeo(tmp_path / "data", size=(32, 40))
    overrides = (
        "crop=32",
        "batch_size=1",
        "trainer.max_steps=2",
        "validation_crops=1",
        "wandb.mode=disabled",
        f"vgg_weights={vgg_file}",
    )
    assert (
        "13,560,102 parameters"
        in lab("+ablation=contextual", "scale=paper", "data=vimeo90k", "benchmarks=[vimeo90k]", *overrides).err
    )
    assert read_json(run_folders("runs")[0] / "results.json")["benchmarks"]["vimeo90k"]["count"] == 2


@pytest.fixture
def compiled_graphs(monkeypatch):
    """The forward and backward graphs that torch.compile traces. They then run as they are, with no C compiler."""
    from torch._dynamo.backends.common import aot_autograd
    from torch._inductor.decomposition import select_decomp_table

    def keep(graph, _inputs):
        graphs.append(graph.code)
        return graph

    graphs, backend = [], aot_autograd(fw_compiler=keep, bw_compiler=keep, decompositions=select_decomp_table())
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=backend, fullgraph=True))
    torch._dynamo.reset()
    return graphs


@pytest.mark.slow
@pytest.mark.parametrize("row", ["baseline", "kernel_norm"])
def test_a_whole_run_compiles_its_network_once_and_scatters_nothing(smoke, compiled_graphs, row):
    settings = f"+ablation={row}", "warm_up.steps=2", "validation_frames=1", "crop=18"
    smoke(*settings, "compile=true")
    assert len(compiled_graphs) == 2
    assert "convolution_backward" in compiled_graphs[1] and "index_put" not in compiled_graphs[1]
    smoke(*settings, "run_root=eager")
    compiled, eager = (read_json(run_folders(root)[0] / "curves.json")["points"] for root in ("runs", "eager"))
    losses = [[point["train/gradient_norm"] for point in points if "train/l1" in point] for points in (compiled, eager)]
    torch.testing.assert_close(*losses, rtol=1e-4, atol=0)


def test_without_a_compiler_only_compile_true_stops(refused, monkeypatch, caplog):
    def no_compiler(*_):
        raise RuntimeError("Failed to find C compiler")

    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=no_compiler))
    double = Compiler(insist=False)(lambda values: 2 * values)
    assert double(torch.ones(1)) == double(torch.ones(1)) == 2
    assert caplog.text.count("goes on uncompiled") == 1
    assert "compile=true: torch.compile failed (Failed to find C" in refused(
        "scale=smoke", "compile=true", "wandb.mode=disabled"
    )


@pytest.mark.thorough
@pytest.mark.parametrize("prior", [False, True])
def test_compiling_changes_only_rounding(smoke, prior):
    settings = "+ablation=kernel_norm", f"techniques.motion_prior={prior}", "benchmarks=[]", "validation_crops=0"
    smoke(*settings, "compile=true")
    smoke(*settings, "run_root=eager")
    compiled, eager = (read_json(run_folders(root)[0] / "curves.json")["points"] for root in ("runs", "eager"))
    torch.testing.assert_close(compiled, eager, rtol=1e-4, atol=0)


def test_predictions_are_saved_as_scored_and_for_the_hidden_test(lab, tmp_path):
    make_ucf101(tmp_path / "data", 1)
    common = "task=evaluate", "method=blend", "benchmarks=[ucf101]", "wandb.mode=disabled"
    lab(*common)
    lab(*common, "save_predictions=images")
    (folder,) = run_folders("runs")
    saved, truth = (
        np.array(Image.open(path)) for path in (folder / "predictions/ucf101/1.png", "data/ucf101/1/frame_01_gt.png")
    )
    assert peak_signal_noise_ratio(truth, saved) == pytest.approx(
        read_json(folder / "results.json")["benchmarks"]["ucf101"]["psnr"]
    )
    for scene in HIDDEN_SCENES:
        for number, pixels in enumerate(pan(0, 2), 10):
            save_image(tmp_path / f"data/middlebury/eval-data/{scene}/frame{number}.png", pixels)
    lab(*common, "save_predictions=middlebury")
    with zipfile.ZipFile(folder / "middlebury_submission.zip") as archive:
        assert archive.namelist() == [f"{scene}/frame10i11.png" for scene in HIDDEN_SCENES]


def test_a_record_names_torchs_build_and_a_finished_run_imports_no_framework(smoke):
    settings = ["task=evaluate", "method=blend", "wandb.mode=auto"]
    smoke(*settings)
    assert read_json(run_folders("runs")[0] / "results.json")["versions"]["torch"] == torch.__version__
    script = "import sys; from sepconv_lab.__main__ import main; assert main(sys.argv[1:]) == 0; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script, *settings], text=True).split()
    assert not {"pytorch_lightning", "torchmetrics", "wandb", "matplotlib"} & set(modules)


def test_two_benchmarks_of_one_name_keep_their_own_scores_and_columns(lab):
    found = []
    for parent, step in (("x1", 1), ("x2", 3), ("x1", 1)):
        for number, pixels in enumerate(pan(0, 3, step=step)):
            save_image(Path(f"{parent}/test/{number}.png"), pixels)
        out = lab("task=evaluate", "method=repeat", f"benchmarks=[{parent}/test]", "wandb.mode=disabled").out
        found.append(read_json(run_folders("runs")[0] / "results.json")["benchmarks"]["test"]["psnr"])
        assert f"{found[-1]:.2f}" in out
    assert found[0] == found[2] != found[1]
    assert re.search(r"test \[x\d\].*test \[x\d\]", lab("report", "runs").out)


@pytest.mark.parametrize(
    ("suffixes", "side", "message"), [(("png", "jpg"), 16, "both 0.jpg and 0.png"), (("png",), 6, "1.png is too small")]
)
def test_a_benchmark_that_cannot_be_scored_as_it_is_says_why(refused, suffixes, side, message):
    for number, pixels in enumerate(pan(0, 3, side, side)):
        for suffix in suffixes:
            save_image(Path(f"mine/{number}.{suffix}"), pixels)
    assert message in refused("task=evaluate", "method=blend", "benchmarks=[mine]", "wandb.mode=disabled")
