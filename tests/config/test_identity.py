"""What makes two commands the same run."""

import functools
from pathlib import Path

import pytest
import torch
from helpers import (
    experiment_of,
)

import sepconv_lab
from sepconv_lab.checkpoints.model_files import header
from sepconv_lab.report.pooling import find_runs
from sepconv_lab.train import build_module


@pytest.fixture
def plan(vgg_file):
    return functools.partial(experiment_of, "scale=smoke", f"vgg_weights={vgg_file}")


@pytest.mark.parametrize("name", ["crisp", "compact"])
def test_the_recipe_is_what_trained_the_built_in_model(name):
    plan = experiment_of(f"+recipe={name}")
    published = find_runs([Path(__file__).parents[2] / "docs/results/built_in.jsonl.xz"])
    assert plan.identity in [run.identity for run in published]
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
