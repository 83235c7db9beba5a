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
from sepconv_lab.report.sheets import sheets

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
    [("## The ablation", "large", "ablation"), ("## Self-ensembling", "medium", "ensemble")],
)
def test_the_papers_tables(heading, study, kind):
    lines, rows = recorded(study, kind), printed(RESULTS, heading)
    assert set(rows) == {row for row, _ in lines}
    for row, cells in rows.items():
        expected = [cell(lines[row, benchmark]) for benchmark in ("middlebury", "ucf101") for cell in (score, gain)]
        assert [*cells[:2], *cells[3:5]] == expected


def test_the_long_run():
    lines, expected = recorded("long", "ablation"), {}
    for (row, _), line in lines.items():
        if line["value"] is not None:
            expected.setdefault(row, []).extend([score(line), f"{line['published']:.2f}"])
    assert printed(RESULTS, "## The long run") == expected


def test_the_readme():
    lines, rows = recorded("large", "ablation"), printed("README.md", "Table 1 at")
    assert set(rows) == {row for row, _ in lines}
    for row, cells in rows.items():
        middlebury, ucf101 = lines[row, "middlebury"], lines[row, "ucf101"]
        papers = [f"{line['published']:.2f}" for line in (middlebury, ucf101)]
        assert cells == [score(middlebury), gain(middlebury), score(ucf101), *papers]


def test_the_readmes_second_protocol():
    lines, rows = recorded("scoring_padding", "ablation"), printed("README.md", "| 37.46 | 35.29 |\n\n")
    assert list(rows) == ["baseline", "+ delayed padding"]
    for row, cells in rows.items():
        assert cells == [score(lines[row, "middlebury"]), gain(lines[row, "middlebury"]), score(lines[row, "ucf101"])]


def test_the_verdicts():
    lines, rows = recorded("large", "ablation"), printed(RESULTS, "ablation-gains.png")
    assert len(rows) == 6
    for technique, (verdict, _) in rows.items():
        line = lines[f"+ {technique.lower()}", "middlebury"]
        assert verdict.split()[0].strip(",:").lower() == line["verdict"].split()[0].strip(",:")
        if line["excludes_zero"]:
            bounds = sorted(abs(line[end]) for end in ("low", "high"))
            assert re.findall(r"\d\.\d+", verdict)[:2] == [f"{each:.2f}" for each in bounds]


def test_the_factorial():
    lines = recorded("quick_generated", "factorial")
    for effect, cells in printed(RESULTS, "+sweeps=factorial").items():
        assert cells == [gain(lines[f"effect: {effect}", "middlebury"])]


@pytest.mark.parametrize("kind", ["leave_one_out", "input_norm"])
def test_the_quick_tables(kind):
    lines, rows = recorded("quick_generated", kind), printed(RESULTS, f"+sweeps={kind}")
    assert rows == {row: [score(line), gain(line)] for (row, _), line in lines.items()}


def test_the_warm_up():
    rows = {row: cells[0] for row, cells in printed(RESULTS, "+sweeps=warm_up").items()}
    assert rows == {row: score(line) for (row, _), line in recorded("quick_generated", "warm_up").items()}


@pytest.mark.parametrize(
    ("heading", "scale", "rates"),
    [
        ("### The learning rate at `quick`", "quick_generated", (0.00125, 0.0025, 0.005)),
        ("### The learning rate at `medium`", "medium", (0.001, 0.002, 0.004)),
    ],
)
def test_the_learning_rates(heading, scale, rates):
    expected = {}
    for rate in rates:
        runs = [run for run in (*runs_in("rates"), *runs_in(scale)) if run.identity["optimizer"]["lr"] == rate]
        (table,) = (
            table
            for table in build_tables([run for run in runs if run.seed == 0], ["ablation"])
            if all(row.runs for row in table.rows)
        )
        for line in csv_rows(table):
            if (line["metric"], line["benchmark"]) == ("psnr", "middlebury") and line["row"] != "+ self-ensembling":
                expected.setdefault(line["row"], []).append(f"{line['validation_psnr']:.2f} / {score(line)}")
    assert printed(RESULTS, heading) == expected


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


def test_the_page_has_each_table_that_the_script_prints(figures):
    page = (ROOT / RESULTS).read_text(encoding="utf-8")
    assert [str(table) for table in figures.tables(figures.lines) if str(table) not in page] == []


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


def test_the_gains_by_motion():
    (table,) = build_tables(runs_in("large"), ["ablation"])
    (sheet,) = (each for each in sheets(table) if each.title == "PSNR by motion and occlusion on middlebury")
    shares = [re.search(r"\((.*)\)", group)[1] for group, _ in sheet.groups[1:]]
    (_, *baseline), *steps = sheet.rows
    expected = {"Share of the pixels": shares, "baseline, PSNR": baseline[::2]}
    assert printed(RESULTS, "## Do the gains need motion") == expected | {row: cells[1::2] for row, *cells in steps}
