"""Multiruns that are ranked by validation score."""

import json
import re
from pathlib import Path

import pytest
from helpers import (
    EXAMPLES,
    UNSCORED,
    experiment_of,
    make_ucf101,
    make_vimeo,
    pan,
    read_json,
    read_wandb,
    run_folders,
    save_image,
    validations,
)
from omegaconf import OmegaConf

from sepconv_lab.data.vimeo import vimeo_data
from sepconv_lab.runs import RunFolder


def test_a_multirun_is_ranked_by_validation_and_says_how_far_it_is(smoke, tmp_path):
    make_ucf101(tmp_path / "data", 2)
    done = smoke("-m", "optimizer.lr=0.001,0.03", "benchmarks=[ucf101]", "trainer.max_steps=3", "wandb.mode=offline")
    scores = {
        read_json(each / "run.json")["identity"]["optimizer"]["lr"]: validations(each)[3]
        for each in run_folders("runs")
    }
    rows = re.findall(r"\noptimizer\.lr=([\d.]+) +1 (?:\(1 plateaued\))? +([\d.]+) +(\d)", done.out)[:2]
    assert rows == [
        (str(lr), f"{scores[lr]:.2f}", str(n + 1)) for n, lr in enumerate(sorted(scores, key=scores.get)[::-1])
    ]
    assert "Tables 3 to 5" not in done.out
    assert "blending the frames" in done.out
    assert re.search(r"Job 1 of 2\n.*Job 2 of 2, about \d+:\d+ left", done.err, re.DOTALL)
    assert not re.search(r"-0\.0+\b|1 threads", done.out)
    assert len(re.findall("sepconv-lab upload .*", done.err)) == 1
    (summary,) = (run for run in read_wandb("runs") if run["job_type"] == "summary")
    table = json.loads((summary["files"] / summary["history"][0]["search/psnr/path"]).read_text())
    assert table["data"][0][table["columns"].index("validation PSNR")] == float(rows[0][1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "search",
    [
        ["+search=optuna", f"--config-dir={EXAMPLES}"],
        # Higher rates diverge, and two such trials can have the same score.
        ["hydra/sweeper=optuna", "hydra.sweeper.sampler.seed=0", "optimizer.lr=interval(0.001,0.01)"],
    ],
)
def test_optuna_seeks_the_highest_validation_score(smoke, search):
    pytest.importorskip("optuna")
    out = smoke("-m", *search, "hydra.sweeper.n_trials=3", "trainer.max_steps=2", UNSCORED).out
    best = OmegaConf.load(next(Path("runs/sweeps").glob("*/optimization_results.yaml")))
    scores = [RunFolder(each).validation_psnr() for each in run_folders("runs")]
    assert len(set(scores)) == 3
    assert best.best_value == max(scores)
    assert re.search(rf"optimizer\.lr=.* {max(scores):.2f} +1\n", out)


@pytest.mark.parametrize("axis", ["architecture=sepconv,motion_prior", "crop=16,24", "data.max_motion=2,4"])
def test_runs_on_different_validation_sets_are_never_ranked_together(smoke, axis):
    out = smoke("-m", axis, "trainer.max_steps=1", UNSCORED).out
    assert out.count("Runs by validation score") == 2
    assert "other validation sets" in out


def test_on_whole_frames_they_share_one_and_a_reused_run_is_validated_again(smoke):
    smoke("trainer.max_steps=1", UNSCORED)
    out = smoke("-m", "crop=16,24", "validation_frames=1", "trainer.max_steps=1", UNSCORED).out
    assert (out.count("Runs by validation score"), "PSNR on whole frames" in out) == (1, True)
    for folder in run_folders("runs"):
        assert f"{read_json(folder / 'curves.json')['validation']['validation/frame_psnr']:.2f}" in out


def test_another_held_out_clip_is_another_validation_set(smoke):
    plans = []
    for count in (2, 3):
        root = make_vimeo(Path(f"data{count}"), 8) / "vimeo_triplet"
        held_out = vimeo_data(root, 16, 0.01).validation.entries[0]
        save_image(root / "sequences" / held_out / "im2.png", pan(count, 1, 24, 32)[0] // count)
        plans.append(experiment_of("scale=smoke", "data=vimeo90k", f"data.root={root}"))
    assert (plans[0].id == plans[1].id, plans[0].validation_set == plans[1].validation_set) == (True, False)
