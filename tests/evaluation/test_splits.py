"""Scores by motion and occlusion."""

import pytest
import torch
from helpers import read_json, run_folders
from true_maps import scene_with_maps

from sepconv_lab.evaluation import splits
from sepconv_lab.evaluation.protocol import quantise
from sepconv_lab.inference.baselines import BASELINES


def test_estimated_maps_give_the_scores_of_the_true_ones():
    scenes = [scene_with_maps(seed) for seed in range(24)]
    maps = [[splits.estimate_parts(frames), splits.part_of(*true)] for frames, *true in scenes]
    for method in (BASELINES["blend"], BASELINES["repeat"]):
        pairs = [(quantise(method(frames[:1], frames[2:])), quantise(frames[1:2])) for frames, *_ in scenes]
        found, true = (
            splits.pooled(splits.squared_errors(*pair, own[kind]) for pair, own in zip(pairs, maps, strict=True))
            for kind in range(2)
        )
        assert len(true) == 5
        for part, each in true.items():
            assert found[part]["psnr"] == pytest.approx(each["psnr"], abs=0.5)
            assert found[part]["share"] == pytest.approx(each["share"], abs=0.02)


def test_parts_add_up_to_the_whole():
    made, truth = torch.randint(256, (2, 1, 3, 9, 11)).float()
    parts = splits.pooled([splits.squared_errors(made, truth, torch.randint(len(splits.PARTS), (9, 11)))])
    error = sum(each["share"] * 255**2 / 10 ** (each["psnr"] / 10) for each in parts.values())
    assert error == pytest.approx((made - truth).square().mean().item())


def test_they_are_added_to_earlier_scores_and_reported(smoke, lab):
    smoke("task=evaluate", "method=repeat")
    before = read_json(path := run_folders("runs")[0] / "results.json")["benchmarks"]["synthetic"]
    for method in ("repeat", "blend"):
        assert "occluded" in smoke("task=evaluate", f"method={method}", "split_scores=true").out
    after = read_json(path)["benchmarks"]["synthetic"]
    assert after == before | {"splits": after["splits"]}
    blend = read_json(run_folders("runs")[0] / "results.json")["benchmarks"]["synthetic"]["splits"]
    gain = blend["occluded"]["psnr"] - after["splits"]["occluded"]["psnr"]
    sheet = lab("report", "runs", "--baseline", "repeat", "--pictures", "0").out.partition("occluded (")[2]
    assert f"{gain:+.2f}\n" in sheet
