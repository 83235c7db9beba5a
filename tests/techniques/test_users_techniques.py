"""A user's technique anneals, and is the equal of the paper's in every sweep."""

import csv
import re
from pathlib import Path

import pytest
import torch
from helpers import UNSCORED, read_wandb, run_folders, weights

import sepconv_lab
from sepconv_lab.cli.figure import _labels
from sepconv_lab.runs.labels import techniques_label

LADDER = ["delayed_padding", "input_norm", "network", "kernel_norm", "contextual"]
WATCHED = """
    from sepconv_lab import Technique
    class Watched(Technique):
        def adjust_kernels(self, kernels):
            print("progress", self.training, self.progress.item())
            return [kernel * (1 + self.progress) / 2 for kernel in kernels]
    """


def technique(own, flag, code):
    text = f"# @package _global_\ntechniques:\n  {flag}: true\n{flag}:\n  _target_: {flag}_code.{flag.title()}\n"
    return own({f"{flag}_code.py": code, f"technique/{flag}.yaml": text}), f"+technique={flag}"


def table():
    (path,) = Path("runs/sweeps").glob("*/report.csv")
    with path.open(encoding="utf-8-sig") as file:
        return {line["row"].lstrip("'"): line for line in csv.DictReader(file) if line["metric"] == "psnr"}


def test_progress_rises_resumes_exactly_and_ends_at_one(smoke, own, at_step):
    keys = *technique(own, "watched", WATCHED), UNSCORED
    out = smoke(*keys, "run_root=straight").out
    assert re.findall(r"progress True (\S+)", out)[-4:] == ["0.0", "0.25", "0.5", "0.75"]
    assert "progress False 0.5" in out  # The validation after two steps.
    assert sepconv_lab.load(run_folders("straight")[0]).techniques["watched"].progress == 1

    at_step[4] = lambda _: 1 / 0
    with pytest.raises(ZeroDivisionError):
        smoke(*keys)
    newest = max(run_folders("runs")[0].glob("checkpoints/*.ckpt"))
    assert sepconv_lab.load(newest).techniques["watched"].progress == 0.75
    smoke(*keys)
    torch.testing.assert_close(weights(run_folders("runs")[0]), weights(run_folders("straight")[0]), rtol=0, atol=0)


@pytest.mark.parametrize("flag", ["half", "keys"])
def test_a_flag_may_be_the_name_of_one_of_torchs_methods(smoke, own, flag):
    smoke(*technique(own, flag, WATCHED.replace("Watched", flag.title())), UNSCORED)
    model = sepconv_lab.load(run_folders("runs")[0])
    assert [each.name for each in model.attached] == [flag]


def jobs(lab, own, *overrides):
    """Returns the flags that are on in each job of a sweep."""
    from sepconv_lab import sweep

    found = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweep, "_preview", lambda _, checked: found.extend(job.run for job in checked if job.run))
        patch.setattr("sepconv_lab.jobs.store.check_runs", lambda *_, **__: None)
        lab("-m", "scale=smoke", "dry_run=true", own(), "+technique=taper", *overrides)
    return [{flag for flag, is_on in run.experiment.config.techniques.items() if is_on} for run in found]


def test_it_is_left_out_like_the_papers(lab, own, vgg_file):
    everything = {*LADDER, "ensemble", "taper"}
    found = jobs(lab, own, "+sweeps=leave_one_out", f"vgg_weights={vgg_file}")
    assert found == [everything, *(everything - {flag} for flag in [*LADDER, "ensemble", "taper"])]
    fixed = jobs(lab, own, "+sweeps=leave_one_out", f"vgg_weights={vgg_file}", "techniques.taper=true")
    assert len(fixed) == 7 and all("taper" in flags for flags in fixed)


def test_it_is_a_factor_like_the_papers(lab, own):
    found = jobs(lab, own, "+sweeps=factorial", *(f"techniques.{flag}=false" for flag in [*LADDER[1:], "ensemble"]))
    assert found == [set(), {"taper"}, {"delayed_padding"}, {"delayed_padding", "taper"}]


def test_it_is_tried_alone_like_the_papers(lab, own, vgg_file):
    found = jobs(lab, own, "+sweeps=transfer", "architecture=sepconv", f"vgg_weights={vgg_file}")
    assert found[0] == set() and found[-1] == {"taper"} and all(len(flags) == 1 for flags in found[1:])


@pytest.mark.slow
def test_a_sweep_of_one_flag_has_labels_and_a_paired_gain(smoke, own):
    keys = own(), "+technique=taper", "+ablation=kernel_norm", "wandb.mode=offline"
    assert "kernel_norm + taper" in smoke("-m", *keys, "techniques.taper=true,false", "seed=0,1").out
    rows = table()
    tapered = rows["kernel_norm + taper"]
    assert float(tapered["gain"]) == pytest.approx(float(tapered["value"]) - float(rows["kernel_norm"]["value"]))
    assert tapered["paired_by"] == "seed" and float(tapered["low"]) < float(tapered["high"])
    assert "kernel_norm + taper, seed 1" in [run["name"] for run in read_wandb("runs")]
    assert _labels(list(map(str, Path("runs").glob("*seed0*")))) in (
        ["kernel_norm", "kernel_norm + taper"],
        ["kernel_norm + taper", "kernel_norm"],
    )


def test_so_has_a_sweep_of_one_number(smoke):
    smoke("-m", "optimizer.lr=0.01,0.001", "seed=0,1")
    rows = table()
    assert rows["optimizer.lr=0.01"]["low"] and not rows["optimizer.lr=0.001"]["gain"]


@pytest.mark.parametrize(
    ("flags", "label"),
    [
        ([], "baseline"),
        (LADDER, "contextual"),
        (["kernel_norm"], "baseline + kernel_norm"),
        ([*LADDER[:4], "taper"], "kernel_norm + taper"),
        ([*LADDER[1:], "taper"], "contextual + taper - delayed_padding"),
    ],
)
def test_labels(flags, label):
    assert techniques_label(flags) == label
