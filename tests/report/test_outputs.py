"""A report or a figure replaces only its own earlier output."""

import csv
import io
from pathlib import Path

import pytest
from fake_runs import fake_run
from helpers import pan, save_image

from sepconv_lab.report import formats
from sepconv_lab.report.designs import build_tables
from sepconv_lab.report.pooling import find_runs


@pytest.fixture
def root(tmp_path):
    (tmp_path / "runs").mkdir()
    fake_run(tmp_path / "runs", [], 0, 30.0)
    return tmp_path / "runs"


def test_a_report_leaves_the_users_files_alone(lab, refused, root):
    command = "report", root, "-o", "paper", "--pictures=0"
    Path("paper").mkdir()
    Path("paper/report.tex").write_text("my thesis")
    assert "report.tex exists" in refused(*command)
    assert {path.name: path.read_text() for path in Path("paper").iterdir()} == {"report.tex": "my thesis"}
    lab(*command, "--overwrite")
    fake_run(root, [], 1, 32.0)
    lab(*command)
    assert "31.00" in Path("paper/report.md").read_text()
    Path("paper/report.md").write_text(Path("paper/report.md").read_text() + "My notes.")
    assert "report.md exists" in refused(*command)


def test_so_does_a_figure(lab, refused, tmp_path):
    first, truth, last = (save_image(tmp_path / f"{n}.png", pixels) for n, pixels in enumerate(pan(0, 3)))
    before = truth.read_bytes()
    assert "--overwrite" in refused("figure", "blend", "--frames", first, last, "-o", truth)
    assert truth.read_bytes() == before
    made = []
    for method in ("blend", "repeat"):
        lab("figure", method, "--frames", first, last, "-o", "figure.png")
        made.append(Path("figure.png").read_bytes())
    assert made[0] != made[1]


@pytest.mark.parametrize("label", [" =1+1", "\n@SUM(A1)", "\xa0 -2", "\uff1d1"])
def test_a_formula_behind_spaces_stays_text(root, label):
    (table,) = build_tables(find_runs([root]), ["methods"])
    table.rows[0].label = label
    assert next(csv.DictReader(io.StringIO(formats.csv_text([table]))))["row"] == f"'{label}"
