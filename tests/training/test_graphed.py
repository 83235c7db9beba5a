"""Steps that are replayed as a CUDA graph, against eager ones. Without a GPU, on a mock whose graph really replays."""

import contextlib
import sys

import pytest
import torch
from helpers import read_json, run_folders, weights
from mock_gpu import mock_gpus, skip_the_motion_probe

from sepconv_lab.training import graphed

pytestmark = pytest.mark.filterwarnings("ignore:.*pin_memory.*")

HAS_GPU = torch.cuda.is_available()
QUICK = "benchmarks=[]", "workers=0", "validation_crops=0", "batch_size=2", "trainer.val_check_interval=100"
QUICK += () if HAS_GPU else ("backend=portable",)


@pytest.fixture
def replays(monkeypatch):
    """The steps that took their losses from a graph."""
    found, attached = [], graphed._Graph.attached_losses
    monkeypatch.setattr(graphed._Graph, "attached_losses", lambda *given: found.append(1) or attached(*given))
    skip_the_motion_probe(monkeypatch)
    with contextlib.nullcontext() if HAS_GPU else mock_gpus(monkeypatch):
        yield found


def assert_trained_alike(first, second):
    points = [read_json(run_folders(root)[0] / "curves.json")["points"] for root in (first, second)]
    rtol = 5e-3 if HAS_GPU else 1e-6  # A GPU's atomic additions come in any order.
    torch.testing.assert_close(*points, rtol=rtol, atol=0)
    if not HAS_GPU:
        torch.testing.assert_close(*(weights(run_folders(root)[0]) for root in (first, second)))


def test_across_the_curriculums_end_a_change_of_crop_and_a_resume(smoke, replays, monkeypatch):
    settings = *QUICK, "+ablation=contextual", "trainer.max_steps=20", "warm_up.steps=5", "checkpoint_every=16"
    settings += "crop_schedule=[{at:0.55,crop:8,batch_size:1}]", "trainer.gradient_clip_val=0.01", "ema=0.9"
    smoke(*settings, "cuda_graph=false", "run_root=eager")
    assert not replays
    with monkeypatch.context() as patch:
        patch.setattr("sepconv_lab.training.finishing.save_model", lambda *_: sys.exit(9))
        smoke(*settings, status=9)
    assert len(replays) == 20 - 3 * 2  # Each of three graphs takes one step to capture and one to check.
    assert "Continuing from step 16" in smoke(*settings).err
    assert len(replays) == 20 - 3 * 2 + 2
    assert_trained_alike("runs", "eager")


@pytest.mark.parametrize(
    "settings",
    [
        ("+ablation=baseline", "trainer.accumulate_grad_batches=2", "precision=bfloat16"),
        ("+ablation=network", "freeze=[network.encoder]", "optimizer.name=soap"),
        ("architecture=edsc_m", "architecture.taps=3"),
        pytest.param(("architecture=adacof", "architecture.taps=3"), marks=pytest.mark.slow),
        pytest.param(("+ablation=kernel_norm", "techniques.motion_prior=true"), marks=pytest.mark.slow),
    ],
)
def test_other_trainings(smoke, replays, settings):
    smoke(*QUICK, *settings, "cuda_graph=false", "run_root=eager")
    smoke(*QUICK, *settings, "cuda_graph=true")
    assert replays
    assert_trained_alike("runs", "eager")


DECISIONS = {
    "counts": "self.calls += 1; weight = self.calls",
    "draws": "weight = self.random.random()",
    "reads": "weight = truth.mean().item()",
}


def technique_that(own, statement):
    code = f"""
        import random
        from sepconv_lab import Technique

        class Mine(Technique):
            def __init__(self):
                super().__init__()
                self.calls, self.random = 0, random.Random(0)
                self.layers = __import__("torch").nn.Sequential(*[getattr(__import__("torch").nn, n)(*a) for n, a in
                    [("BatchNorm2d", [3]), ("Dropout", [0.2])]])

            def loss(self, output, truth):
                {statement}
                return weight * self.layers(output.prediction).abs().mean()
        """
    yaml = "# @package _global_\ntechniques: {mine: true}\nmine: {_target_: deciding.Mine}\n"
    return own({"deciding.py": code, "technique/mine.yaml": yaml}), "+technique=mine", *QUICK


@pytest.mark.parametrize("decision", DECISIONS)
def test_what_a_users_python_decides_is_never_frozen(smoke, refused, own, replays, decision):
    settings = technique_that(own, DECISIONS[decision])
    smoke(*settings, "cuda_graph=false", "run_root=eager")
    smoke(*settings)
    assert_trained_alike("runs", "eager")
    line = refused("scale=smoke", "wandb.mode=disabled", *settings, "cuda_graph=true", "run_root=insisted")
    assert "cuda_graph=true: this step cannot be replayed" in line
    assert not replays


def test_a_capture_moves_neither_statistics_nor_random_numbers(smoke, own, replays):
    settings = *technique_that(own, "weight = self.layers[0].running_var.mean().clone()"), "trainer.max_steps=5"
    smoke(*settings, "cuda_graph=false", "run_root=eager")
    smoke(*settings, "cuda_graph=true")
    assert len(replays) == 3
    assert_trained_alike("runs", "eager")


@pytest.mark.parametrize("fault", ["capture", "replay"])
def test_a_graph_that_fails_costs_one_line_and_no_result(smoke, replays, monkeypatch, fault):
    smoke(*QUICK, "cuda_graph=false", "run_root=eager")
    if fault == "capture":
        monkeypatch.setattr(
            "sepconv_lab.nn.architecture.Architecture.penalty", lambda _, plan: 0 * plan[0].sum().item()
        )
    else:
        monkeypatch.setattr(graphed._Graph, "replay", lambda self, batch: self.graph.replay())  # On the old batch.
    assert smoke(*QUICK).err.count("Training goes on eagerly") == 1
    assert not replays
    assert_trained_alike("runs", "eager")


def test_auto_leaves_edited_code_and_float16_eager(smoke, refused, replays, monkeypatch):
    smoke(*QUICK, "precision=float16")
    assert "use bfloat16" in refused("scale=smoke", *QUICK, "precision=float16", "cuda_graph=true", "seed=1")
    monkeypatch.setattr("sepconv_lab.train.package_edits", lambda: {"training/module.py": "0"})
    smoke(*QUICK)
    assert not replays
