import csv
import os
import re
import shutil
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import pytest
from helpers import COMMAND, pan, read_json, read_wandb, run_command, run_folders, save_image, wandb_table

ROOT = Path(__file__).parents[1]

COMPOSE_EVERYTHING = """
import contextlib, io, sys
import sepconv_lab
from sepconv_lab.__main__ import main
assert sepconv_lab.__file__.startswith(sys.argv[1]), sepconv_lab.__file__
for override in sys.argv[2:]:
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main([override, "--cfg", "job"]) == 0 and "techniques" in out.getvalue(), override
assert main(["-m", "scale=smoke", "wandb.mode=disabled"]) == 0
assert sepconv_lab.load().takes_time
"""


CHOSEN = ("scale", "data", "method", "estimator", "architecture", "loss", "optimizer")

USE_THE_EXAMPLES = """
import contextlib, csv, io, logging, pathlib, sys, torch
import sepconv_lab
from sepconv_lab.__main__ import main
from sepconv_lab.training.module import SepConvModule
assert sepconv_lab.__file__.startswith(sys.argv[1]), sepconv_lab.__file__
common = ["scale=smoke", "wandb.mode=disabled", "--config-dir", "mine"]
step = SepConvModule.training_step
for root, chosen, swept, row in [
    ("a", ["architecture=tiny_flow"], "architecture.depth=4,1", "architecture.depth=1"),
    ("b", ["+technique=high_pass"], "techniques.high_pass=false,true", "baseline + high_pass"),
    ("c", ["loss=pseudo_huber"], "loss.epsilon=0.001,0.1", "loss.epsilon=0.1"),
]:
    SepConvModule.training_step = lambda self, batch: step(self, batch) if self.global_step < 3 else 1 / 0
    with contextlib.suppress(ZeroDivisionError):
        main([*common, *chosen, f"run_root={root}"])
    SepConvModule.training_step = step
    (stopped,) = pathlib.Path(root).glob("*/checkpoints")
    assert main(["-m", *common, *chosen, swept, f"run_root={root}"]) == 0
    assert "Continuing from step 3" in stopped.with_name("log.txt").read_text()
    assert main([*common, *chosen, "run_root=straight", "benchmarks=[]"]) == 0
    models = [sepconv_lab.load(pathlib.Path(each, stopped.parent.name)) for each in (root, "straight")]
    torch.testing.assert_close(*(each.state_dict() for each in models), rtol=0, atol=0)
    assert main(["report", root, "-o", f"{root}-report", "--table", "search", "--pictures", "1"]) == 0
    with open(f"{root}-report/report.csv", encoding="utf-8-sig") as file:
        assert any(line["row"] == row and line["value"] for line in csv.DictReader(file)), row
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    tmp_path = tmp_path_factory.mktemp("wheel")
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT], check=True, capture_output=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site := tmp_path / "site")
    return site


@pytest.mark.slow
def test_the_examples_train_resume_sweep_and_report_from_the_wheel(site, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "mine")
    environment = os.environ | {"PYTHONPATH": str(site)}
    command = [sys.executable, "-c", USE_THE_EXAMPLES, site]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def shell(site, folder, script):
    """Runs a page's commands with the package from the wheel."""
    start = f'sepconv-lab() {{ "{sys.executable}" -m sepconv_lab "$@"; }}; set -e\n'
    environment = os.environ | {"PYTHONPATH": str(site)}
    done = subprocess.run(["bash", "-c", start + script], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr + done.stdout


@pytest.mark.slow
def test_softmax_kernels_get_a_row_beside_normalised_ones(site, tmp_path):
    """The file and the commands of docs/extending.md as they stand, at the smallest scale."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    page = (ROOT / "docs/extending.md").read_text()
    (commands,) = (block for block in re.findall(r"```sh\n(.*?)```", page, re.DOTALL) if "softmax" in block)
    shell(site, tmp_path, commands.replace("seed=0,1,2", "seed=0,1 scale=smoke wandb.mode=disabled"))

    with (tmp_path / "report/report.csv").open(encoding="utf-8-sig") as file:
        rows = {line["row"].lstrip("'"): line for line in csv.DictReader(file) if line["metric"] == "psnr"}
    before = float(rows["+ improved network"]["value"])
    for label in ("+ normalised kernels", "+ softmax kernels, on improved network"):
        assert float(rows[label]["gain"]) == pytest.approx(float(rows[label]["value"]) - before) != 0


def tutorial(heading):
    return (ROOT / "docs/walkthrough.md").read_text().split(f"## {heading}")[1].split("\n## ")[0]


@pytest.mark.slow
def test_an_annealed_technique_is_left_out_with_an_interval(site, tmp_path, vgg_file):
    """The tutorial's file and command as they stand, at the smallest scale."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    page, source = tutorial("A technique of your own"), (ROOT / "examples/taper.py").read_text()
    assert len(source.splitlines()) < 20 and source[source.index("class ") :] in page
    (command,) = re.findall(r"sepconv-lab .*leave_one_out.*", page)
    shell(site, tmp_path, f"{command} scale=smoke wandb.mode=disabled vgg_weights={vgg_file}")
    with next(tmp_path.glob("runs/sweeps/*/report.csv")).open(encoding="utf-8-sig") as file:
        rows = {line["row"]: line for line in csv.DictReader(file) if line["metric"] == "psnr"}
    without = rows["without taper"]
    assert len(rows) == 8 and (without["seeds"], without["paired_by"]) == ("2", "seed")
    difference = float(without["value"]) - float(rows["all techniques"]["value"])
    assert float(without["low"]) < difference < float(without["high"])


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_from_an_idea_to_a_paper(site, tmp_path):
    """The commands of docs/walkthrough.md as they stand, at the smallest scale."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for number, frame in enumerate(pan(0, 3, 64, 96)):
        save_image(tmp_path / f"frame{number}.png", frame)
    blocks = re.findall(r"```sh\n(.*?)```", tutorial("A network of your own"), re.DOTALL)
    preview, sweep, status, *rest = (
        f'sepconv-lab() {{ "{sys.executable}" -m sepconv_lab "$@"; }}; set -e\n'
        + each.replace("scale=quick", "scale=smoke").replace("0,1,2", "0,1")
        for each in blocks
    )
    options = {
        "cwd": tmp_path,
        "env": os.environ | {"PYTHONPATH": str(site)},
        "text": True,
        "stdin": subprocess.DEVNULL,
    }

    def run(script):
        done = subprocess.run(["bash", "-c", script], capture_output=True, **options)
        assert done.returncode == 0, done.stderr + done.stdout
        return done.stdout

    assert len(re.findall(r" new +\d\d:\d\d", run(preview))) == 4 and not (tmp_path / "runs").exists()
    seen = ""
    with subprocess.Popen(["bash", "-c", sweep], **options) as jobs:
        while jobs.poll() is None and "running" not in seen:
            seen = run(status) if (tmp_path / "runs").exists() else time.sleep(0.2) or ""
    assert jobs.returncode == 0 and "running" in seen and run(status).count("finished") == 4
    assert all(read_json(each / "run.json")["identity"]["ema"] == 0.999 for each in run_folders(tmp_path / "runs"))
    list(map(run, rest))
    assert (
        re.search(r"TinyFlow.* & 2 .*\\pm", table := (tmp_path / "paper/report.tex").read_text()) and "textbf" in table
    )
    assert all((tmp_path / "paper" / each).read_bytes().startswith(b"%PDF") for each in ("report.pdf", "crops.pdf"))


@pytest.mark.slow
def test_the_wheel_works_from_an_empty_folder(site, tmp_path):
    (empty := tmp_path / "empty").mkdir()
    options = [*ROOT.glob("conf/*/*.yaml"), *ROOT.glob("sweeps/*.yaml")]
    options = [
        path for path in options if path.parent.name not in ("technique", "metric", "own_recipe")
    ]  # Others bring those.
    overrides = [f"{'' if path.parent.name in CHOSEN else '+'}{path.parent.name}={path.stem}" for path in options]
    done = subprocess.run(
        [sys.executable, "-c", COMPOSE_EVERYTHING, site, *overrides],
        cwd=empty,
        env=os.environ | {"PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert len(list(empty.glob("runs/sweeps/*/report.html"))) == 1


@pytest.mark.skipif(not shutil.which("make") or sys.platform == "win32", reason="needs make and a POSIX shell")
def test_make_leaves_bytecode_even_where_python_is_told_to_write_none(tmp_path):
    """The real recipe, with a pip that installs one module."""
    shutil.copy(ROOT / "Makefile", tmp_path)
    (tmp_path / "pyproject.toml").touch()
    for folder in ("src", ".venv/bin", ".venv/lib"):
        (tmp_path / folder).mkdir(parents=True)
    for name, command in {
        "pip": "echo 'x = 1' > .venv/lib/heavy.py",
        "python": f'exec "{sys.executable}" "$@"',
    }.items():
        (tmp_path / ".venv/bin" / name).write_text(f"#!/bin/sh\n{command}\n")
        (tmp_path / ".venv/bin" / name).chmod(0o755)
    environment = {"PATH": os.environ["PATH"], "PYTHONDONTWRITEBYTECODE": "1"}
    subprocess.run(["make", ".venv/.installed", "PYTHON=true"], cwd=tmp_path, env=environment, check=True)
    assert list(tmp_path.glob(".venv/lib/__pycache__/heavy.*.pyc"))


@pytest.mark.slow
def test_from_a_sweep_that_is_stopped_half_way_to_table_1_in_wandb(site, tmp_path, vgg_file):
    environment = os.environ | {"PYTHONPATH": str(site)}
    sweep = ["+sweeps=ablation", "scale=smoke", "seed=0,1", f"vgg_weights={vgg_file}", "wandb.mode=disabled"]
    with subprocess.Popen([*COMMAND, *sweep], cwd=tmp_path, env=environment, stderr=subprocess.PIPE, text=True) as job:
        assert any("Job 8 of 14" in line for line in job.stderr)
        job.terminate()
        job.communicate()

    def lines_of_table_1():
        with max(tmp_path.glob("runs/sweeps/*/report.csv")).open(encoding="utf-8-sig") as file:
            return [line for line in csv.DictReader(file) if line["metric"] == "psnr"]

    assert job.returncode
    assert [line["seeds"] for line in lines_of_table_1() if line["value"]] == ["1"] * 7
    for command in (sweep, ["archive", "runs", "-o", "study.jsonl.xz"], ["upload", "study.jsonl.xz"]):
        done = run_command(*command, cwd=tmp_path, env=environment)
        assert done.returncode == 0, done.stderr
    logged = read_wandb(tmp_path / "wandb")
    (summary,) = (run for run in logged if run["job_type"] == "summary")
    assert len(logged) == 15
    found = [(row["row"], row["seeds"], row["synthetic PSNR"]) for row in wandb_table(summary, "ablation/psnr")[:7]]
    assert found == [(line["row"].lstrip("'"), 2, round(float(line["value"]), 2)) for line in lines_of_table_1()]
