"""A report that knows when it cannot decide."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from fake_runs import fake_run, numbers
from scipy import stats

import sepconv_lab
from sepconv_lab.evaluation.plateau import motion_gain, slow_pans
from sepconv_lab.report import formats
from sepconv_lab.report.designs import NAMES, build_tables
from sepconv_lab.report.pooling import find_runs
from sepconv_lab.report.statistics import NEGLIGIBLE, Interval, from_noise, seeds_for_a_verdict, t_interval
from sepconv_lab.report.verdicts import verdict
from sepconv_lab.runs.folder import LEAST_MOTION_GAIN

CPU = torch.device("cpu")


def lines_of(root, *kinds):
    return [" ".join(line.split()) for line in formats.terminal(build_tables(find_runs([root]), kinds)).splitlines()]


def curves(motion_gain, *validation):
    points = [{"step": 100 * (index + 1), "validation/psnr": score} for index, score in enumerate(validation)]
    return {"motion_gain": motion_gain, "points": points}


def test_no_filter_that_ignores_motion_passes_for_one_that_follows_it():
    """The best 7x7 filter of the blend, fitted to the very pans that it is then judged on."""
    first, truth, last = slow_pans().unbind(1)
    patches = F.unfold(((first + last) / 2).flatten(0, 1)[:, None], 7).mT.flatten(0, 1).double()
    taps = torch.linalg.lstsq(patches, truth[..., 3:-3, 3:-3].reshape(-1, 1).double()).solution.float().view(1, 1, 7, 7)
    blurred = motion_gain(lambda a, b: F.conv2d((a + b) / 2, taps.expand(3, 1, 7, 7), padding=3, groups=3), CPU)
    assert 0 < blurred < LEAST_MOTION_GAIN - 1
    assert motion_gain(sepconv_lab.load(), CPU) > 2 * LEAST_MOTION_GAIN


def test_a_real_run_that_has_learnt_nothing_is_flagged(smoke):
    done = smoke("-m", "+ablation=baseline,delayed_padding", "table=ablation")
    assert done.err.count("has not learnt motion") == 2
    for text in ("1 (1 plateaued)", "none has learnt motion", "blending the frames"):
        assert text in done.out


@pytest.mark.parametrize("probed", [True, False])
def test_a_plateaued_run_is_shown_and_not_averaged_in(tmp_path, probed):
    for seed, (count, psnr) in itertools.product(range(3), enumerate((32, 32.5, 29))):
        psnr = 28.2 if (seed, count) == (1, 0) else psnr + seed / 10
        fake_run(tmp_path, list(NAMES)[:count], seed, psnr, curves=curves(1 if psnr < 30 else 12) if probed else None)
    lines = lines_of(tmp_path)
    assert "baseline 2 (+1 plateaued) 32.10 35.49" in lines
    assert "+ delayed padding 3 32.60 +0.50 ± 0.00 (n=2) 35.86 (+0.37)" in lines
    assert "+ input normalisation 0 (+3 plateaued) plateau - 36.16 (+0.30)" in lines
    assert "Plateaued, and left out of means and gains: baseline, seed 1 (middlebury 28.20)." in lines
    assert "blending the frames 28.00" in lines
    row = numbers(build_tables(find_runs([tmp_path]), ["ablation"])[0])["baseline"]
    assert (row["seeds"], row["stuck_seeds"], row["blending"]) == (2, 1, 28)


def test_the_runs_of_the_h100_study_that_came_apart_are_marked_and_counted():
    found = find_runs([Path(__file__).parents[2] / "docs/results/h100.jsonl.xz"])
    assert [(run.name[:10], run.seed) for run in found if run.came_apart] == [("contextual", 0), ("contextual", 1)]
    for kind in ("ablation", "search", "methods"):
        text = formats.terminal(build_tables(found, [kind]))
        assert "3 (2 came apart)" in text
        assert "seed 1 (it ended 1.0 dB below its best validation)" in text
    row = numbers(build_tables(found, ["ablation"])[0])["+ contextual training"]
    assert (row["seeds"], row["came_apart_seeds"]) == (3, 2)


def test_a_real_run_that_comes_apart_says_so_at_once_and_at_its_end(smoke, lab, monkeypatch):
    def spoil(module, *_):
        if module.global_step == 4:
            for layer in module.model.network.head_outputs:
                layer.bias.data *= 30

    monkeypatch.setattr("sepconv_lab.training.SepConvModule.on_train_batch_start", spoil)
    done = smoke("-m", "trainer.max_steps=6", "wandb.mode=offline")
    assert "At step 6 this training is coming apart" in done.err
    assert "This training came apart" in done.err
    assert "1 came apart" in done.out
    assert "came apart" in lab("status").out
    assert all(b"came_apart" in log.read_bytes() for log in Path("runs").glob("baseline*/wandb/offline*/*.wandb"))
    assert "came apart" not in smoke("trainer.max_steps=6", "keep_best=true").err


@pytest.mark.parametrize(
    ("differences", "text"),
    [
        ([0.5, 0.6, 0.7], "helps, by 0.35 to 0.85"),
        ([-0.5, -0.6, -0.7], "hurts, by 0.35 to 0.85"),
        ([0.014, 0.015, 0.016], "negligible: +0.01 to +0.02"),
        ([-0.02, 0, 0.02], "negligible: -0.05 to +0.05"),
        ([0, 0.3, 0.6], "inconclusive: -0.45 to +1.05; needs about 7 more seeds"),
        ([0, -0.3, -0.6], "inconclusive: -1.05 to +0.45; needs about 7 more seeds"),
        ([-0.16, -0.31, -0.47], "inconclusive: -0.70 to +0.07; needs about 2 more seeds"),
        ([-0.014, -0.015, -0.016], "negligible: -0.02 to -0.01"),
        ([-30, 30.1], "needs over 1,000 seeds"),
    ],
)
def test_verdicts(differences, text):
    assert verdict(t_interval(differences, "seed")).endswith(text)


@pytest.mark.parametrize(("gain", "deviation"), [(0.3, 0.3), (0.15, 0.4), (0.05, 0.1), (0.0, 0.15), (-0.1, 0.3)])
def test_the_estimate_of_seeds_agrees_with_a_simulation(gain, deviation):
    def share_decided(seeds):
        draws = np.random.default_rng(seeds).normal(gain, deviation, (20000, seeds))
        low, high = stats.ttest_1samp(draws, 0, axis=1).confidence_interval()
        return np.mean((low > 0) | (high < 0) | ((low > -NEGLIGIBLE) & (high < NEGLIGIBLE)))

    seeds = seeds_for_a_verdict(Interval(gain, 9.0, "seed", 2, deviation))
    assert share_decided(seeds) > 0.79 and share_decided(seeds - 1) < 0.81


@pytest.mark.parametrize(("gain", "deviation"), [(0.06, 0.05), (0.05, 0.08)])
def test_the_estimate_of_a_factorials_seeds_agrees_with_a_simulation(gain, deviation):
    def share_decided(seeds):
        generator = np.random.default_rng(seeds)
        means = generator.normal(gain, deviation, (4000, seeds)).mean(1)
        noises = generator.normal(0, deviation, (4000, 16 * seeds))
        found = (from_noise(mean, noise.tolist(), seeds) for mean, noise in zip(means, noises, strict=True))
        return np.mean([each.excludes_zero or abs(each.mean) + each.margin < NEGLIGIBLE for each in found])

    seeds = seeds_for_a_verdict(from_noise(gain, [deviation] * 16))
    assert share_decided(seeds) > 0.78 and share_decided(seeds - 1) < 0.82


@pytest.mark.parametrize("seeds", [1, 2, 3])
def test_a_factorial_takes_its_scatter_from_its_runs(tmp_path, seeds):
    generator, names = np.random.default_rng(0), list(NAMES)[:5]
    levels = np.array(list(itertools.product((-1, 1), repeat=5)))
    scores = 33 + 0.25 * levels[:, 2:3] + generator.normal(0, 0.2, (32, seeds))
    for (mix, seed), score in np.ndenumerate(scores):
        fake_run(tmp_path, [name for name, level in zip(names, levels[mix], strict=True) if level > 0], seed, score)
    found = numbers(build_tables(find_runs([tmp_path]), ["factorial"])[0])["effect: improved network"]
    # Least squares with all main effects and pairs, which shares no code with the report.
    design = np.column_stack([np.ones(32), levels, *(a * b for a, b in itertools.combinations(levels.T, 2))])
    fit, residual = np.linalg.lstsq(design, scores)[:2]
    margin = stats.t.ppf(0.975, 16 * seeds) * 2 * np.sqrt(residual.mean() / 16 / (32 * seeds))
    assert (found["gain"], found["high"] - found["gain"]) == pytest.approx((2 * fit[3].mean(), margin))
    assert found["verdict"].startswith("helps") and found["paired_by"] == "run"


def test_a_setting_that_says_nothing_gets_no_table(tmp_path):
    fake_run(tmp_path, [], 0, 30, crop=32)
    assert len(build_tables(find_runs([tmp_path]), ["leave_one_out"])) == 1
    fake_run(tmp_path, list(NAMES)[:5], 0, 33, crop=16)
    fake_run(tmp_path, list(NAMES)[:5], 0, None)
    (table,) = build_tables(find_runs([tmp_path]), ["leave_one_out"])
    assert "crops of 48" in table.setting
    fake_run(tmp_path, [], 0, 31, crop=16)
    fake_run(tmp_path, list(NAMES)[:1], 0, 31.5, crop=16)
    assert len(build_tables(find_runs([tmp_path]), ["ablation"])) == 2  # With a gain, and with an unfinished run.
    assert not any("Wall time" in line or "ms per frame" in line for line in lines_of(tmp_path, "ablation"))


def test_a_table_that_only_says_why_a_technique_does_not_apply_is_kept(tmp_path):
    fake_run(tmp_path, [], 0, 30, architecture={"name": "adacof"})
    fake_run(tmp_path, [], 0, 30, architecture={"name": "edsc"})
    fake_run(tmp_path, ["kernel_norm"], 0, 31, architecture={"name": "edsc"})
    assert "No normalised kernels: its kernels add up to one already." in lines_of(tmp_path, "transfer")


def test_kinds_are_shown_for_the_mixes_that_compare_them(tmp_path):
    def settings():
        return [
            table.setting.rpartition("always on: ")[2] for table in build_tables(find_runs([tmp_path]), ["input_norm"])
        ]

    for others in ([], ["network"]):
        fake_run(tmp_path, others, 0, 30)
        fake_run(tmp_path, ["input_norm", *others], 0, 31, input_norm={"mode": "joint_channel"})
    assert settings() == ["nothing", "network"]
    fake_run(tmp_path, ["input_norm", "network"], 0, 32, input_norm={"mode": "frame_global"})
    assert settings() == ["network"]


def test_speed_of_learning_with_and_without_the_warm_up(tmp_path):
    for seed, cold in enumerate([curves(1, 25, 25, 25), curves(12, 25, 29.5, 30)]):
        fake_run(tmp_path, [], seed, 28 + 4 * seed, label="baseline", curves=cold)
        fake_run(tmp_path, [], seed, 33, label="baseline", curves=curves(12, 29 + seed, 31, 31), warm_up={"steps": 40})
    lines = lines_of(tmp_path, "warm_up")
    assert "steps to 29.0 dB steps to 29.7 dB" in lines
    assert "baseline, no curriculum 200; never in 1 of 2 300; never in 1 of 2" in lines
    assert "baseline, curriculum of 40 100 150 (100 to 200)" in lines
    assert "baseline, no curriculum 2 (1 plateaued) 30.00" in lines
