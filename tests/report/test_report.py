import csv
import io
import itertools
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from fake_runs import fake_run, numbers
from helpers import lively, make_ucf101, tiny_model
from scipy import stats

from sepconv_lab import runs
from sepconv_lab.checkpoints.model_files import save_model
from sepconv_lab.report import formats
from sepconv_lab.report.archive import as_archive
from sepconv_lab.report.designs import NAMES, build_tables
from sepconv_lab.report.pooling import find_runs
from sepconv_lab.report.records import PLAIN
from sepconv_lab.report.statistics import contrast

HOSTILE = '=1+<img src=x onerror="window.hit=1">|$\\input{x}%_&#李'


def by_seed(scores):
    return {seed: dict(enumerate(row)) for seed, row in enumerate(scores)}


@pytest.mark.parametrize("seeds", [1, 2, 5])
def test_intervals_agree_with_scipy(seeds):
    after, before = np.random.default_rng(seeds).normal(30, 1, (2, seeds, 12))
    interval = contrast([(1, by_seed(after)), (-1, by_seed(before))])
    test = stats.ttest_rel(after[0], before[0]) if seeds == 1 else stats.ttest_rel(after.mean(1), before.mean(1))
    assert (interval.mean - interval.margin, interval.mean + interval.margin) == pytest.approx(
        tuple(test.confidence_interval())
    )
    assert (interval.excludes_zero, interval.paired_by) == (test.pvalue < 0.05, "image" if seeds == 1 else "seed")


@pytest.mark.parametrize(("seeds", "training_noise"), [(3, 0.3), (1, 0.0)])
def test_intervals_cover_the_true_gain_95_times_in_100(seeds, training_noise):
    generator, covered = np.random.default_rng(0), []
    for _ in range(2000):
        shared = generator.normal(30, 4, 12) + generator.normal(0, 0.5, (seeds, 1))
        after, before = (
            shared + generator.normal(0, training_noise, (2, seeds, 1)) + generator.normal(0, 0.2, (2, seeds, 12))
        )
        interval = contrast([(1, by_seed(after + 0.25)), (-1, by_seed(before))])
        covered.append(abs(interval.mean - 0.25) <= interval.margin)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.015)


def ladder(root, offsets=(0, 0.1, 0.2), **changes):
    for seed, offset in enumerate(offsets):
        for count, psnr in enumerate((30, 31 + offset / 10, 31 + offset * (-1) ** seed)):
            fake_run(root, list(NAMES)[:count], seed, psnr + seed, **changes)


def test_a_table_marks_what_is_unsure_unfinished_and_published(tmp_path):
    ladder(tmp_path)
    fake_run(tmp_path, list(NAMES)[:3], 0, None)
    (table,) = build_tables(find_runs([tmp_path]))
    lines = [" ".join(line.split()) for line in formats.terminal([table]).splitlines()]
    assert "+ delayed padding 3 32.01 +1.01 ± 0.02 35.86 (+0.37)" in lines
    assert "+ input normalisation 3 32.03 +0.02 ± 0.36 ns 36.16 (+0.30)" in lines
    assert "+ improved network 0 - - 36.58 (+0.42)" in lines
    assert any("differ from the paper's in scale and training data" in line for line in lines)


@pytest.mark.parametrize(
    "change",
    [{"steps": 200}, {"data": {"name": "videos", "fingerprint": "other"}}, {"trainer": {"gradient_clip_val": 1}}],
)
def test_runs_that_differ_otherwise_are_never_averaged(tmp_path, change):
    ladder(tmp_path, (0, 0))
    ladder(tmp_path, (0,), **change)
    tables = build_tables(find_runs([tmp_path]))
    assert sorted((numbers(table)["baseline"]["seeds"], numbers(table)["baseline"]["value"]) for table in tables) == [
        (1, 30),
        (2, 30.5),
    ]
    assert "paired by test image" in formats.terminal(tables)


def test_a_techniques_own_settings_split_only_its_rows(tmp_path):
    fake_run(tmp_path, ["delayed_padding"], 0, 30)
    for psnr, mode in ((31, "joint_channel"), (33, "frame_global")):
        fake_run(tmp_path, ["delayed_padding", "input_norm"], 0, psnr, input_norm={"mode": mode})
    assert [
        numbers(table)["+ input normalisation"]["gain"] for table in build_tables(find_runs([tmp_path]), ["ablation"])
    ] == [1, 3]


def test_part_of_a_benchmark_is_a_column_of_its_own(tmp_path):
    fake_run(tmp_path, [], 0, 30)
    fake_run(tmp_path, [], 1, 40, count=5)
    (table,) = build_tables(find_runs([tmp_path]), ["ablation"])
    found = [
        (line["benchmark"], line["value"], line["published"])
        for line in formats.csv_rows(table)
        if (line["row"], line["metric"]) == ("baseline", "psnr")
    ]
    assert found == [("middlebury", 30, 35.49), ("middlebury (5 of 12)", 40, None)]


def test_factorial_effects_match_least_squares(tmp_path):
    names, levels = list(NAMES)[:3], np.array(list(itertools.product([0, 1], repeat=3)))
    scores = np.random.default_rng(0).normal(33, 1, 8)
    for row, psnr in zip(levels, scores, strict=True):
        fake_run(tmp_path, itertools.compress(names, row), 0, psnr)
    centred = levels - 0.5
    design = np.column_stack(
        [np.ones(8), centred, *(centred[:, a] * centred[:, b] for a, b in itertools.combinations(range(3), 2))]
    )
    (table,) = build_tables(find_runs([tmp_path]), ["factorial"])
    assert [effect.interval(table.columns[0], "psnr").mean for effect in table.effects] == pytest.approx(
        np.linalg.lstsq(design, scores)[0][1:]
    )


def test_a_damaged_run_is_left_out_and_no_runs_is_an_error(lab, refused, tmp_path):
    assert "no runs in" in refused("report", ".")
    ladder(tmp_path)
    (tmp_path / "0/results.json").write_text("{")
    assert "results.json is damaged" in lab("report", ".").err


@pytest.fixture
def hostile_report(lab, tmp_path):
    (root := tmp_path / "runs").mkdir()
    ladder(root)
    fake_run(root, [], 0, 30, label=HOSTILE, crop=64)
    lab("report", "runs", "-o", "report")
    return tmp_path / "report"


def test_text_stays_text_in_csv_and_markdown(hostile_report):
    rows = list(csv.DictReader(io.StringIO((hostile_report / "report.csv").read_text("utf-8-sig"))))
    assert "'" + HOSTILE in [row["row"] for row in rows]
    assert r'=1+\<img src=x onerror="window.hit=1"\>\|\$\\input' in (hostile_report / "report.md").read_text("utf-8")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(hostile_report):
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "report.tex"],
        cwd=hostile_report,
        capture_output=True,
        text=True,
        errors="replace",
    )
    assert done.returncode == 0, done.stdout[-2000:]
    assert "Overfull" not in done.stdout


def test_the_page_works_in_chromium(lab, tmp_path):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium")
    playwright = pytest.importorskip("playwright.sync_api")
    make_ucf101(tmp_path / "data", 3)
    save_model(Path("<b>tiny.ckpt"), lively(tiny_model()))
    for method in ("method=blend", "method=repeat", "checkpoint='<b>tiny.ckpt'"):
        lab("task=evaluate", method, "benchmarks=[ucf101]", "wandb.mode=disabled")
    fake_run(tmp_path / "runs", [], 0, 30, label=HOSTILE)
    lab("report", "runs")
    samples = [
        run.results[1, "mean"]["benchmarks"]["ucf101"]["samples"]
        for run in find_runs([tmp_path / "runs"])
        if not run.trained
    ]
    widest = max(samples[0], key=lambda name: np.ptp([each[name]["psnr"] for each in samples]))
    with playwright.sync_playwright() as driver:
        page, events = driver.chromium.launch(executable_path=chromium).new_page(), []
        page.on("pageerror", lambda error: events.append(error))
        page.on("request", lambda request: request.url.startswith("data:") or events.append(request.url))
        page.goto(url := (tmp_path / "report/report.html").as_uri())
        shown, sample = page.locator(".prediction:visible"), page.locator("option:checked")
        assert sample.inner_text().startswith(f"ucf101 {widest} ")
        assert shown.inner_text() == "<b>tiny"
        assert page.locator(".kernels:visible img").evaluate("image => image.naturalWidth") > 100
        before = shown.locator("img").get_attribute("src"), shown.bounding_box()
        page.locator("button:visible", has_text="repeat").click()
        assert shown.inner_text() == "repeat"
        assert shown.locator("img").get_attribute("src") != before[0]
        assert shown.bounding_box()["x"] == before[1]["x"]
        page.keyboard.press("ArrowLeft")
        page.keyboard.press("ArrowDown")
        assert shown.inner_text() == "blend"
        assert not sample.inner_text().startswith(f"ucf101 {widest} ")
        assert HOSTILE in page.locator("table").first.inner_text()
        assert (page.evaluate("window.hit"), events) == (None, [url])


def test_a_report_names_no_local_path_and_says_what_each_gain_is_over(tmp_path, private_cache):
    ladder(tmp_path)
    text = formats.terminal(build_tables(find_runs([tmp_path]), ["methods", "ensemble", "ablation"]))
    assert ("$SEPCONV_LAB_CACHE" in text, str(private_cache) in text) == (True, False)
    assert "Each gain is over the row above, except that median of 2 is over single." in " ".join(text.split())


def test_an_archive_of_records_gives_the_same_report_as_their_folders(tmp_path, lab, refused):
    (folders := tmp_path / "folders").mkdir()
    ladder(folders)
    (archive := tmp_path / "study.jsonl.xz").write_bytes(as_archive(find_runs([folders])))
    assert lab("report", archive, "--pictures", "0").out == lab("report", folders, "--pictures", "0").out
    archive.write_bytes(archive.read_bytes()[:-40])
    assert "damaged" in refused("report", archive)


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_copies_of_a_run_the_one_with_more_benchmarks_is_read(tmp_path, order):
    (folders := tmp_path / "folders").mkdir()
    fake_run(folders, [], 0, 30.0)
    (archive := tmp_path / "study.jsonl.xz").write_bytes(as_archive(find_runs([folders])))
    results = runs.read(path := runs.RunFolder(folders / "0").results())
    results["benchmarks"]["ucf101"] = results["benchmarks"]["middlebury"]
    runs.write(path, results)
    (run,) = find_runs([archive, folders][::order])
    assert [name for name, _ in run.entries(PLAIN)] == ["middlebury", "ucf101"]
