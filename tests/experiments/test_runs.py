"""One job through real Hydra: what it writes, what makes it the same run, and what it refuses."""

import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import make_ucf101, make_vimeo, pan, read_json, run_folders, save_clip, save_image, weights
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio

import sepconv_lab
from sepconv_lab.data.textures import atlas
from sepconv_lab.evaluation.submission import HIDDEN_SCENES
from sepconv_lab.experiments.config_sources import resource_root
from sepconv_lab.experiments.parsing import parse
from sepconv_lab.experiments.plan import make_plan
from sepconv_lab.experiments.train import build_module
from sepconv_lab.models.checkpoint import header


@pytest.fixture
def plan(vgg_file):
    def make(*overrides):
        with initialize_config_dir(str(resource_root() / "conf"), version_base="1.3"):
            return make_plan(parse(compose("config", ["scale=smoke", f"vgg_weights={vgg_file}", *overrides])))

    return make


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


@pytest.mark.parametrize("name", ["crisp", "compact"])
def test_the_recipe_is_what_trained_the_built_in_model(name):
    with initialize_config_dir(str(resource_root() / "conf"), version_base="1.3"):
        plan = make_plan(parse(compose("config", [f"+recipe={name}"])))
    (record,) = (Path(__file__).parents[2] / "docs/results" / name).glob("*/run.json")
    assert read_json(record)["identity"] == plan.identity
    assert header(build_module(plan).model) == header(sepconv_lab.load(name))


def test_identity_is_what_affects_the_weights(plan):
    same = [
        "techniques.ensemble=true",
        "ensemble.size=2",
        "benchmarks=[]",
        "checkpoint_every=1",
        "run_root=elsewhere",
        "backend=reference",
        "workers=1",
        "wandb.project=x",
        "trainer.devices=2",
        "trainer.log_every_n_steps=3",
        "contextual.weight=1",
        "model.input_norm_mode=frame_global",
        "data.max_motion=12.0",
    ]
    assert plan(*same).id == plan("+ablation=baseline").id
    base = "+ablation=contextual"
    different = [
        "seed=1",
        "crop=24",
        "batch_size=2",
        "trainer.max_steps=5",
        "optimizer.lr=1",
        "optimizer.name=soap",
        "optimizer.halve_at=[]",
        "model.width=4",
        "model.kernel_size=3",
        "model.head_init=random",
        "model.input_norm_mode=frame_global",
        "contextual.weight=1",
        "data.max_motion=3",
        "precision=bfloat16",
        "+trainer.gradient_clip_val=1",
        "techniques.network=false",
    ]
    assert len({plan(base, each).id for each in ["seed=0", *different]}) == len(different) + 1
    assert plan(base, "+trainer.precision=bf16-mixed").id == plan(base, "precision=bfloat16").id


def test_rows_are_cumulative_and_share_their_start(plan):
    papers = "baseline", "delayed_padding", "input_norm", "network", "kernel_norm", "contextual", "ensemble"
    rows = [plan(f"+ablation={row}") for row in (*papers, "motion_prior")]
    assert [list(row.config.techniques.values()) for row in rows] == [
        [n < count for n in range(7)] for count in range(8)
    ]
    starts = [build_module(row).model.state_dict() for row in rows]
    for one, other in ((0, 2), (3, 5)):
        torch.testing.assert_close(starts[one], starts[other], rtol=0, atol=0)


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


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("techniques.kernel_nrom=true", "did you mean techniques.kernel_norm?"),
        ("+sede=1", "did you mean seed?"),
        ("ablation=network", "did you mean +ablation?"),
        ("+ablation=kernel", "choose from baseline"),
        ("scale=huge", "choose from medium, paper, quick, small, smoke"),
        ("techniques.network=maybe", "techniques.network=maybe: should be a valid boolean"),
        ("model.kernel_size=4", "must be odd"),
        ("ensemble.size=3", "1, 2, 4, 8 or 16"),
        ("benchmarks=[middlebery]", "'middlebury'"),
        ("benchmarks=[middlebury]", "sepconv-lab download middlebury"),
        ("seed=-1", "seed=-1"),
        ("seed=0,1", "add -m"),
        ("data=videos data.root=nowhere", "not a folder: nowhere"),
        ("data=videos data.root=. crop=64", "1 clips smaller than the crop of 64"),
        ("data=videos crop=512", "crop=512 is larger than the frames"),
        ("data.root=clips", "each data= has its own keys"),
        ("task=evaluate", "needs checkpoint=PATH"),
        ("method=blend", "add task=evaluate"),
        ("task=evaluate checkpoint=clip.mkv", "not a checkpoint"),
        ("+ablation=contextual vgg_weights=absent.pth", "no such file: absent.pth"),
        ("trainer.max_step=3", "did you mean trainer.max_steps?"),
        ("trainer.gradient_clip_algorithm=x", "trainer: "),
        ("trainer.fast_dev_run=true", "set by sepconv-lab"),
        ("trainer.max_epochs=1", "no epochs"),
        ("trainer.devices=3 trainer.accelerator=cpu", "does not divide"),
        ("trainer.num_nodes=2", "torchrun"),
        ("run_root=clip.mkv", "not a folder"),
        ("checkpoint=a(1).ckpt", "cannot read the argument"),
        ("interpolat", "cannot read the argument"),
    ],
)
def test_bad_input_gets_one_line_before_anything_is_written(refused, tmp_path, arguments, message):
    save_clip(tmp_path / "clip.mkv", pan(0, 3))
    assert message in refused(*arguments.split())
    assert [path.name for path in tmp_path.iterdir()] == ["clip.mkv"]


@pytest.mark.parametrize(("encoding", "start"), [("utf-8-sig", ""), ("utf-16", ""), ("utf-8", "---\r\n")])
def test_a_users_config_as_editors_save_it(lab, refused, tmp_path, encoding, start):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/a.yaml").write_bytes(f"{start}# @package _global_\r\nseed: 3 # é\r\n".encode(encoding))
    assert "\nseed: 3\n" in lab("+mine=a", "--config-dir", ".", "--cfg", "job").out
    (tmp_path / "mine/a.yaml").write_bytes("seed: [".encode(encoding))
    assert "a.yaml is not a YAML config" in refused("+mine=a", "--config-dir", ".")


def test_help_imports_nothing_heavy():
    code = """
import contextlib, sys
from sepconv_lab.__main__ import main
for tool in ([], ['interpolate'], ['report'], ['download'], ['dashboard']):
    with contextlib.suppress(SystemExit):
        main([*tool, '--help'])
print({'torch', 'hydra', 'av', 'numpy'} & set(sys.modules))
"""
    out = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "+ablation=kernel_norm" in out
    assert out.endswith("set()\n")


FIXTURES = Path(__file__).parents[1] / "fixtures" / "format1"


def test_format_1_still_opens(smoke, lab):
    """These files stand for what users have stored. They are never to be made again."""
    shutil.copytree(FIXTURES / "runs", "runs")
    frames = torch.linspace(0, 1, 2 * 3 * 6 * 7).view(2, 1, 3, 6, 7).mul(37).sin().abs()
    (finished,) = Path("runs").glob("*seed0*")
    torch.testing.assert_close(
        sepconv_lab.load(finished)(*frames).flatten().tolist(), read_json(FIXTURES / "output.json"), atol=1e-5, rtol=0
    )
    assert f"{read_json(finished / 'results.json')['benchmarks']['synthetic']['psnr']:.2f}" in lab("report", "runs").out
    settings = "+ablation=kernel_norm", "optimizer.name=adamax"
    assert "Already trained" in smoke(*settings).err
    assert "Continuing from step 2" in smoke(*settings, "seed=1").err
    assert len(run_folders("runs")) == 2
