"""`report`'s choices, `figure` and `profile`."""

import csv
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from fake_runs import fake_run
from helpers import pan, save_image
from PIL import Image
from scipy import stats

import sepconv_lab

SCORES = {"sepconv": [30.0, 30.6, 30.1], "mine": [31.0, 31.5, 31.4]}
LADDER = ["delayed_padding", "input_norm"]


@pytest.fixture
def root(tmp_path):
    (root := tmp_path / "runs").mkdir()
    for seed in range(3):
        for count, name in enumerate(["baseline", *LADDER]):
            fake_run(
                root,
                LADDER[:count],
                seed,
                SCORES["sepconv"][seed] + count * (0.2 + seed / 50),
                label=f"{name}-videos-seed{seed}",
            )
        fake_run(
            root,
            [],
            seed,
            SCORES["mine"][seed],
            label=f"mine.baseline-videos-seed{seed}",
            architecture={"name": "mine"},
        )
    return root


def reported(lab, *flags):
    lab("report", "runs", "--pictures", "0", *flags)
    with Path("report/report.csv").open(encoding="utf-8-sig") as file:
        return {line["row"].lstrip("'"): line for line in csv.DictReader(file) if line["metric"] == "psnr"}


def test_any_run_gets_a_paired_interval_against_the_baseline(lab, root):
    lines = reported(lab, "--baseline", "baseline")
    (mine,) = (line for row, line in lines.items() if "mine" in row)
    interval = stats.ttest_rel(SCORES["mine"], SCORES["sepconv"]).confidence_interval()
    assert (float(mine["low"]), float(mine["high"])) == pytest.approx(tuple(interval))
    assert float(lines["+ input normalisation"]["gain"]) == pytest.approx(0.44) and not lines["baseline"]["gain"]


@pytest.mark.parametrize(
    ("table", "name"), [("ablation", "input_norm"), ("search", "runs/2"), ("methods", "input_norm-videos")]
)
def test_a_baseline_in_any_table(lab, root, table, name):
    gains = [
        float(each["gain"]) for each in reported(lab, "--table", table, "--baseline", name).values() if each["gain"]
    ]
    assert sorted(gains)[:2] == pytest.approx([-0.44, -0.22])


def test_a_method_that_was_only_scored_is_paired_with_every_seed(lab, root):
    fake_run(root, [], 0, 29.0, label="theirs", task="evaluate")
    line = reported(lab, "--baseline", "theirs", "--row", "mine", "--label", "mine", "Ours")["Ours"]
    assert (float(line["gain"]), line["paired_by"]) == (pytest.approx(np.mean(SCORES["mine"]) - 29), "seed")


def test_chosen_rows_labels_and_costs_in_latex_that_compiles(lab, root):
    costs = [
        {"model": each, "size": "8x8", "flops": 2e9, "seconds": 0.25, "peak_bytes": 3e6}
        for each in ("runs/3", "runs/0")
    ]
    Path("costs.json").write_text(json.dumps(costs))
    labels = "--math-label", "mine", r"$\alpha^2$-Net & co", "--label", "baseline", r"costs $5 \input{x}$"
    lines = reported(
        lab, "--baseline", "baseline", "--row", "mine", "--metric", "psnr", "--profile", "costs.json", *labels
    )
    assert list(lines) == [r"costs $5 \input{x}$", r"$\alpha^2$-Net & co"]
    text = Path("report/report.tex").read_text()
    assert r"$\alpha^2$-Net \& co & 3 & \textbf{31.30} & +1.07" in text and "& 2.0 & 250 & 3" in text
    assert r"\$5 \textbackslash{}input" in text and text.count("textbf") == 1 and "SSIM" not in text
    for name in ("gains", "cost"):
        assert b"Type3" not in (pdf := Path(f"report/comparison-{name}.pdf").read_bytes()) and pdf.startswith(b"%PDF")
        assert "<svg" in Path(f"report/comparison-{name}.svg").read_text()
    if shutil.which("pdflatex"):
        subprocess.run(
            ["pdflatex", "-halt-on-error", "report.tex"],
            cwd="report",
            check=True,
            capture_output=True,
            stdin=subprocess.DEVNULL,
        )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--baseline nobody", "--baseline 'nobody': choose from"),
        ("--baseline sepconv", "could be any of these rows"),
        ("--column ucf101", "--column ucf101: choose from middlebury"),
        ("--metric lpips", "--metric lpips: choose from psnr"),
        (r"--math-label mine $\input{x}$", "--math-label"),
        ("--profile runs/0/run.json", "is not what"),
    ],
)
def test_a_wrong_choice_is_one_line(refused, root, flags, message):
    assert message in refused("report", "runs", *flags.split())
    assert not Path("report").exists()


def test_curves_mark_where_the_data_changes(lab, tmp_path):
    (root := tmp_path / "runs").mkdir()
    points = [{"step": n, "train/l1": 0.1, "validation/psnr": 30} for n in range(10, 101, 10)]
    fake_run(root, [], 0, 30, curves={"points": points}, warm_up={"steps": 20})
    lab("report", "runs", "--pictures", "0")
    assert "motion curriculum ends" in Path("report/search-curves.svg").read_text()


@pytest.fixture
def frames(tmp_path):
    """Still, but for one corner."""
    pictures = [pan(0, 1, 120, 200)[0].copy() for _ in range(3)]
    for picture, part in zip(pictures, pan(1, 3, 32, 32, step=4), strict=True):
        picture[80:112, 150:182] = part
    return [save_image(tmp_path / f"{n}.png", each) for n, each in enumerate(pictures)]


@pytest.mark.parametrize(("suffix", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml"), ("png", b"\x89PNG")])
def test_a_figure_shows_where_the_models_differ(lab, frames, suffix, start):
    truth = ("--truth", frames[1]) * (suffix != "png")
    out = lab("figure", "blend", "repeat", "--frames", *frames[::2], *truth, "--size", "32", "-o", f"f.{suffix}").out
    assert "--at 150 80" in out and Path(f"f.{suffix}").read_bytes().startswith(start)


def test_a_figures_scores_are_of_its_crop(lab, frames):
    lab(
        "figure",
        "blend",
        "--frames",
        *frames[::2],
        "--truth",
        frames[1],
        "--at",
        "140",
        "60",
        "--size",
        "50",
        "--label",
        "a $b$",
        "-o",
        "f.svg",
    )
    first, truth, last = (np.array(Image.open(each), float)[60:110, 140:190] for each in frames)
    (shown,) = re.findall(r"([\d.]+) dB", Path("f.svg").read_text())
    assert float(shown) == pytest.approx(10 * np.log10(255**2 / np.square((first + last) / 2 - truth).mean()), abs=0.03)


@pytest.mark.parametrize(
    ("flags", "message"),
    [("-o f.jpg", "must end in"), ("-o 0.png", "one of the inputs"), ("-o f.png --at 190 0", "leaves the frame")],
)
def test_a_wrong_figure_is_refused(refused, frames, flags, message):
    assert message in refused("figure", "blend", "--frames", *frames[::2], *flags.split())


def test_profile_counts_what_the_layers_and_the_operator_do(lab):
    model, counted = sepconv_lab.SepConv(width=16, kernel_size=5).double(), []
    for layer in (each for each in model.modules() if isinstance(each, torch.nn.Conv2d)):
        layer.register_forward_hook(lambda layer, _, out: counted.append(2 * out[0, 0].numel() * layer.weight.numel()))
    model(*torch.rand(2, 1, 3, 60, 92).double())
    sepconv_lab.save(model.float(), "model.ckpt")
    names = "model.ckpt", "model.width=16 model.max_width=null model.kernel_size=5", "swift", "blend"
    saved, built, swift, blend = json.loads(lab("profile", *names, "--size", "92x60", "--json").out)
    assert saved["parameters"] == built["parameters"] == sum(each.numel() for each in model.parameters())
    assert saved["flops"] == built["flops"] == pytest.approx(sum(counted) + 2 * 2 * 3 * 25 * 60 * 92, rel=0.05)
    assert saved["peak_bytes"] > 4 * saved["parameters"] and saved["seconds"] > blend["seconds"] > 0 == blend["flops"]
    assert swift["flops"] > 2 * 3 * 9 * 32 * 32 * 30 * 46  # Three of its convolutions, which a CPU compiles.


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("swift --size 512", "--size 512"),
        ("swift --size 99999x9", "limit"),
        ("", "name a model"),
        ("no=1", "unknown key"),
    ],
)
def test_a_wrong_profile_is_refused(refused, flags, message):
    assert message in refused("profile", *flags.split())
