"""`metrics=`, and samples at other times than the midpoint."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import read_json, read_wandb, run_folders, save_triplet
from scipy.ndimage import gaussian_filter

from sepconv_lab.data.benchmarks.samples import Benchmark, Sample
from sepconv_lab.evaluation import lpips
from sepconv_lab.evaluation.regions import region_psnr
from sepconv_lab.evaluation.scoring import Scorer
from sepconv_lab.evaluation.ssim_3d import ssim_3d
from sepconv_lab.inference.baselines import blend
from sepconv_lab.inference.ensemble import Ensemble
from sepconv_lab.training.losses import l1


def test_ssim_3d_against_scipy():
    truth = torch.rand(3, 14, 23)
    x, y = (truth + 0.1 * torch.randn_like(truth)).double().numpy(), truth.double().numpy()
    mx, my, xx, yy, xy = (gaussian_filter(each, 1.5, mode="nearest", radius=5) for each in (x, y, x * x, y * y, x * y))
    expected = (
        (2 * mx * my + 1e-4) * (2 * (xy - mx * my) + 9e-4) / ((mx**2 + my**2 + 1e-4) * (xx + yy - mx**2 - my**2 + 9e-4))
    )
    assert ssim_3d(torch.from_numpy(x).float()[None], truth[None]).item() == pytest.approx(expected.mean(), abs=1e-6)


@pytest.mark.slow
def test_their_authors_figures_on_middlebury(lab, real_data):
    if not (weights := real_data / "lpips/alexnet_features.pth").is_file():
        pytest.skip("needs AlexNet's weights")
    settings = (
        "benchmarks=[middlebury]",
        "metrics=[psnr,lpips,ssim_3d]",
        f"lpips_weights={weights}",
        f"data_root={real_data}",
    )
    lab("task=evaluate", "method=repeat", "wandb.mode=disabled", *settings)
    scores = read_json(run_folders("runs")[0] / "results.json")["benchmarks"]["middlebury"]
    assert (scores["lpips"], scores["ssim_3d"]) == pytest.approx((0.05169, 0.84684), abs=1e-4)


def test_a_metric_is_added_to_a_finished_run_and_reaches_tables_and_wandb(smoke, lab, tmp_path):
    for seed in range(2):
        save_triplet([tmp_path / f"my/clips/{seed}"] * 3, ["1.png", "2.png", "3.png"], seed, (32, 40))
    torch.save({f"features.{key}": torch.randn(shape) for key, shape in lpips.LAYERS.shapes.items()}, "alexnet.pth")
    scored, metric = "benchmarks=[my/clips]", ("metrics=[lpips]", "lpips_weights=alexnet.pth")
    smoke(scored)
    (folder,) = run_folders("runs")
    before = read_json(folder / "results.json")["benchmarks"]["clips"]
    assert "Training" not in smoke(scored, *metric, "wandb.mode=offline").err
    smoke(scored, "metrics=[ssim_3d]")
    results = read_json(folder / "results.json")
    after = results["benchmarks"]["clips"]
    assert "superseded" not in results
    assert all(after[key] == before[key] for key in before.keys() - {"samples", "blend"})
    assert after["lpips"] == pytest.approx(np.mean([each["lpips"] for each in after["samples"].values()]))
    assert {"lpips", "ssim_3d"} <= after["blend"].keys()
    assert read_wandb(folder)[0]["history"][-1][f"own_{after['fingerprint'][:6]}/lpips"] == after["lpips"]

    smoke(scored, *metric, "techniques.delayed_padding=true")
    lab("report", "runs", "--table", "ablation", "--pictures", "1")
    with Path("report/report.csv").open(encoding="utf-8-sig") as file:
        rows = {row["row"]: row for row in csv.DictReader(file) if row["metric"] == "lpips"}
    assert float(rows["baseline"]["value"]) == after["lpips"]
    assert rows["'+ delayed padding"]["low"]
    assert "Lower LPIPS is better" in Path("report/report.md").read_text()
    assert re.search(r"clips \d/2", Path("report/report.html").read_text())


@pytest.mark.parametrize("method", [blend, lambda first, last: (first + last) / 2])
def test_a_sample_is_made_at_its_own_time_directly_or_by_halving(method):
    def fade(step):
        return Sample(
            str(step), [], lambda: np.full((3, 8, 8, 3), [[[[0]]], [[[16 * step]]], [[[128]]]], np.uint8), step / 8
        )

    found = Scorer(method, torch.device("cpu")).score(
        Benchmark("fade", list(map(fade, range(1, 8))), 7), [Ensemble(), Ensemble(2)]
    )
    assert [scores["perfect"] for scores in found.values()] == [7, 7]


def test_border_and_interior_are_scored_apart():
    truth = torch.zeros(1, 3, 40, 50)
    prediction = torch.full_like(truth, 10 / 255)
    prediction[:, :, 4:-4, 4:-4] = 1 / 255
    found = [region_psnr(prediction, truth, interior, width=4).item() for interior in (False, True)]
    assert found == pytest.approx([28.1308, 48.1308], abs=1e-4)
    assert l1(prediction, truth, border=4).item() == pytest.approx(1 / 255)


def test_the_lpips_loss_is_l1_and_the_lpips_of_scoring(smoke):
    from sepconv_lab.training.losses import Lpips

    torch.save({f"features.{key}": torch.randn(shape) for key, shape in lpips.LAYERS.shapes.items()}, "alexnet.pth")
    prediction, truth = torch.rand(2, 2, 3, 32, 32)
    terms = Lpips(0.5, Path("alexnet.pth"))(prediction.requires_grad_(), truth)
    assert terms["l1"] == (prediction - truth).abs().mean()
    assert terms["distance"] == 0.5 * lpips.Lpips(Path("alexnet.pth"))(prediction, truth).mean()
    assert torch.autograd.grad(terms["distance"], prediction)[0].isfinite().all()

    smoke("loss=lpips", "loss.weight=0.5", "lpips_weights=alexnet.pth", "crop=32", "benchmarks=[]")
    (folder,) = run_folders("runs")
    point = read_json(folder / "curves.json")["points"][0]
    assert point["train/loss"] == pytest.approx(point["loss/lpips.l1"] + point["loss/lpips.distance"])
