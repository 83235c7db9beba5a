"""Settings that apply only in scoring, whose runs take the weights of another."""

import numpy as np
import pytest
import torch
from helpers import UNSCORED, experiment_of, pan, read_json, read_wandb, run_folders, weights

import sepconv_lab
from sepconv_lab.report.designs import build_tables
from sepconv_lab.report.pooling import find_runs


def runs_by(key):
    """The run whose identity has this key at any depth, and the one that it took its weights from."""
    folders = run_folders("runs")
    (borrower,) = (folder for folder in folders if key in str(read_json(folder / "run.json")["identity"]))
    source_id = read_json(borrower / "run.json")["weights_from"]["run"]
    (source,) = (folder for folder in folders if folder.name.endswith(source_id))
    return borrower, source


def psnr_of(folder):
    return read_json(folder / "results.json")["benchmarks"]["synthetic"]["psnr"]


def test_a_baseline_that_is_padded_only_in_scoring_has_the_next_rows_weights(smoke):
    done = smoke("-m", "+ablation=baseline,delayed_padding", "early_padding=scoring", "wandb.mode=offline")
    baseline, delayed = runs_by("early_padding")
    assert done.err.count("Training ") == 1
    assert baseline.name.startswith("baseline-") and delayed.name.endswith(
        experiment_of("scale=smoke", "+ablation=delayed_padding").id
    )
    torch.testing.assert_close(weights(baseline), weights(delayed), rtol=0, atol=0)

    frames = torch.rand(2, 1, 3, 20, 24)
    assert torch.equal(sepconv_lab.load(baseline)(*frames), sepconv_lab.load(delayed, delayed_padding=False)(*frames))
    assert psnr_of(baseline) != psnr_of(delayed)
    own, theirs = (read_json(folder / "curves.json") for folder in (baseline, delayed))
    assert own["points"] == theirs["points"]
    assert own["validation"]["validation/psnr"] != theirs["validation"]["validation/psnr"]
    assert [row["step"] for row in read_wandb(baseline)[0]["history"] if "train/loss" in row] == [1, 2, 3, 4]


def test_the_two_baselines_are_never_pooled(smoke):
    smoke("-m", "+ablation=baseline,delayed_padding", "early_padding=always,scoring")
    tables = build_tables(find_runs([*run_folders("runs")]), ["ablation"])
    assert [[len(row.runs) for row in table.rows[:2]] for table in tables] == [[1, 1], [1, 1]]
    assert sorted("padded only in scoring" in table.setting for table in tables) == [False, True]


def test_it_follows_a_source_that_is_trained_again_and_outlives_one_that_is_deleted(smoke, at_step, tmp_path):
    smoke("early_padding=scoring", UNSCORED)
    at_step[2] = lambda losses: losses | {"loss": -losses["loss"]}
    smoke("+ablation=delayed_padding", "fresh=true", UNSCORED)
    assert "takes its weights" in smoke("early_padding=scoring", UNSCORED).err
    baseline, delayed = runs_by("early_padding")
    torch.testing.assert_close(weights(baseline), weights(delayed), rtol=0, atol=0)
    delayed.rename(tmp_path / "elsewhere")
    assert "Already trained" in smoke("early_padding=scoring").err
    assert run_folders("runs") == [baseline]


@pytest.mark.parametrize("settings", ["+ablation=network", "architecture=adacof", "architecture=cain"])
def test_a_model_that_never_pads_early_keeps_its_name(settings):
    assert experiment_of(settings, "early_padding=scoring").id == experiment_of(settings).id


def test_the_papers_scale_trains_its_baseline_on_bare_crops():
    assert experiment_of("scale=paper").weights_from.id == experiment_of("scale=paper", "+ablation=delayed_padding").id
    assert experiment_of("scale=paper", "early_padding=always").weights_from is None


def test_a_window_is_for_scoring_alone_and_stays_with_the_model(smoke):
    smoke("+ablation=input_norm")
    assert "Training " not in smoke("+ablation=input_norm", "input_norm.window=8").err
    local, whole = runs_by("window")
    torch.testing.assert_close(weights(local), weights(whole), rtol=0, atol=0)
    assert psnr_of(local) != psnr_of(whole)

    frames = [frame.astype(np.uint16) * 257 for frame in pan(0, 2)]
    made = [list(sepconv_lab.interpolate_frames(frames, model=run, grain="off"))[1] for run in (local, whole)]
    assert sepconv_lab.load(local).techniques["input_norm"].window == 8
    assert not np.array_equal(*made)
