"""The tables in the docs say what the committed records say."""

import functools
import re
import runpy
from itertools import dropwhile, takewhile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.stats

from sepconv_lab.report.designs import build_tables
from sepconv_lab.report.formats import csv_rows
from sepconv_lab.report.pooling import find_runs

ROOT = Path(__file__).parents[2]
RESULTS = "docs/results.md"


@functools.cache
def runs_in(folder):
    return find_runs([ROOT / f"docs/results/{folder}.jsonl.xz"])


def recorded(folder, kind):
    """The PSNR lines of the one table of that kind, by row and benchmark."""
    (table,) = build_tables(runs_in(folder), [kind])
    return {(line["row"], line["benchmark"]): line for line in csv_rows(table) if line["metric"] == "psnr"}


def printed(page, after):
    """The rows of the first table after that text, by their first cell."""
    lines = (ROOT / page).read_text(encoding="utf-8").split(after, 1)[1].splitlines()
    table = takewhile(lambda line: line.startswith("|"), dropwhile(lambda line: not line.startswith("|"), lines))
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table][2:]
    assert rows
    return {label: cells for label, *cells in rows if label != "blending the frames"}


def score(line):
    return f"{line['value']:.2f}"


def gain(line):
    if line["gain"] is None:
        return ""
    return f"{line['gain']:+.2f} ± {line['high'] - line['gain']:.2f}" + ("" if line["excludes_zero"] else " ns")


@pytest.mark.parametrize(
    ("heading", "study", "kind"),
    [
        ("## Table 1 with small", "large", "ablation"),
        ("## Table 1 with the paper's", "h100", "ablation"),
        ("## Self-ensembling", "medium", "ensemble"),
    ],
)
def test_the_papers_tables(heading, study, kind):
    lines, rows = recorded(study, kind), printed(RESULTS, heading)
    assert set(rows) == {row for row, _ in lines if "median" not in row}
    for row, cells in rows.items():
        expected = []
        for line in (lines[row, "middlebury"], lines[row, "ucf101"]):
            expected += [score(line), gain(line), *[f"{line['published']:.2f}"] * (study != "h100")]
        assert cells == expected


def test_the_readme():
    large, h100 = recorded("large", "ablation"), recorded("h100", "ablation")
    rows = printed("README.md", "## The paper's ablation")
    assert set(rows) == {row for row, _ in large}
    for row, cells in rows.items():
        small, full = large[row, "middlebury"], h100[row, "middlebury"]
        assert cells == [score(small), gain(small), score(full), gain(full), f"{small['published']:.2f}"]


def test_two_runs_of_h100_came_apart():
    marked = [(run.row_label, run.seed) for run in runs_in("h100") if run.came_apart]
    assert sorted(marked) == [("contextual", 0), ("contextual", 1)]


@pytest.fixture(scope="module")
def figures():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "studies")
        found = SimpleNamespace(**runpy.run_path(str(ROOT / "studies/figures.py")))
    found.lines = list(found.score_rows())
    return found


def test_scores_csv_is_that_of_the_archives():
    scores_csv = runpy.run_path(str(ROOT / "studies/publish.py"))["scores_csv"]
    assert (ROOT / "docs/results/scores.csv").read_text(encoding="utf-8") == scores_csv()


def test_the_page_has_the_scripts_table_of_scales(figures):
    assert str(figures.gains_against_scale(figures.lines)) in (ROOT / RESULTS).read_text(encoding="utf-8")


def test_each_interval_of_a_side_study_is_one_that_was_measured(figures):
    findings = (ROOT / RESULTS).read_text(encoding="utf-8").split("## Side studies")[1]
    quoted = set(re.findall(r"[-+]\d\.\d\d ± \d\.\d\d(?: ns)?", findings))
    measured = {cell for table in figures.tables(figures.lines) for cells in table.rows.values() for cell in cells}
    measured |= set(map(gain, recorded("quick_generated", "factorial").values()))
    assert len(quoted) > 5 and quoted <= measured


def test_the_scripts_intervals_are_the_reports_and_scipys(figures):
    reported = recorded("medium", "ablation")["+ improved network", "middlebury"]
    assert figures.written(figures.gain(figures.lines, "medium", "network")) == gain(reported)

    found = {(line["study"], line["row"], line["seed"], line["benchmark"]): line["psnr"] for line in figures.lines}

    def gains(study):
        rows = ("delayed_padding", "input_norm")
        return np.diff([[found[study, row, seed, "middlebury"] for row in rows] for seed in range(5)])[:, 0]

    low, high = scipy.stats.ttest_rel(gains("medium_large_crops"), gains("medium")).confidence_interval()
    printed_change = figures.null_experiments(figures.lines).rows["`medium_large_crops`"][-1]
    assert printed_change.startswith(f"{(low + high) / 2:+.2f} ± {(high - low) / 2:.2f}")


def test_the_docs_are_short_and_their_links_lead_somewhere():
    pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in pages) < 18_000
    for page in pages:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_layers_that_are_documented_are_those_that_are_enforced():
    listed = re.findall(r"^\d+\. (.*?):", (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8"), re.MULTILINE)
    contract = (ROOT / "pyproject.toml").read_text(encoding="utf-8").split("\nlayers = [")[1].split("]")[0]
    assert [re.findall(r"\w+", layer) for layer in listed] == [
        layer.split(" : ") for layer in re.findall(r'"(.*)"', contract)
    ]
