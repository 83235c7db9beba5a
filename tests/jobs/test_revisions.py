"""A score is filed under the code that made it."""

import importlib
import json
import os
import random
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import read_json, run_folders

import sepconv_lab
from sepconv_lab.evaluation import protocol
from sepconv_lab.report.pooling import find_runs
from sepconv_lab.runs.provenance import IS_CALLED_FROM_PYTHON
from sepconv_lab.techniques.kernel_norm import KernelNorm

QUIET = ["scale=smoke", "wandb.mode=disabled"]
CHECKOUT = Path(__file__).parents[2]

# Each: a file, some of its text, what that becomes with a number from 0.5 to 0.9, and whether it changes the weights.
PACKAGE_EDITS = {
    "architecture": (
        "architectures/sepconv/model.py",
        "self.network.features(frame0, frame1)",
        "self.network.features(frame0 * {}, frame1)",
        True,
    ),
    "technique": ("techniques/kernel_norm.py", "model.normalises_kernels = True", "model.gain = {}", True),
    "loss": ("training/losses.py", "F.l1_loss(prediction, truth)", "F.l1_loss(prediction, truth * {})", True),
    "sampling": ("data/triplets.py", "if chance < 0.5]", "if chance < {} - 0.45]", True),
    "scoring": ("evaluation/protocol.py", "(10 * torch.log10(255**2", "({} + 10 * torch.log10(255**2", False),
    "averaging": ("evaluation/scoring.py", "rows.values()) / len(rows)", "rows.values()) / (len(rows) + {})", False),
}
# One process runs the command where the old run is, and again where nothing is.
BOTH = """
import json, sys
from sepconv_lab.__main__ import main
from sepconv_lab.jobs.sweep_progress import RESULTS
RESULTS.set(paths := [])
assert not any(main([*sys.argv[1:], f"run_root={root}"]) for root in ("runs", "anew"))
print(json.dumps([json.loads(path.read_text())["benchmarks"]["synthetic"]["psnr"] for path in paths]))
"""


def psnr(results):
    return results["benchmarks"]["synthetic"]["psnr"]


@pytest.mark.slow
def test_no_edit_of_the_package_keeps_an_old_score_and_a_comment_trains_nothing(tmp_path):
    for name in ("src", "conf", "sweeps"):
        shutil.copytree(CHECKOUT / name, tmp_path / name)
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "src")}

    def scores():
        shutil.rmtree(tmp_path / "anew", ignore_errors=True)
        command = [sys.executable, "-c", BOTH, *QUIET, "techniques.kernel_norm=true"]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
        return *json.loads(done.stdout.splitlines()[-1]), "Already trained" in done.stderr

    original, _, _ = scores()
    generator = random.Random(0)
    for kind, (name, old, new, changes_weights) in PACKAGE_EDITS.items():
        path = tmp_path / "src/sepconv_lab" / name
        text = path.read_text()
        assert text.count(old) == 1, kind
        path.write_text(text.replace(old, new.format(round(generator.uniform(0.5, 0.9), 3))))
        reported, true, was_reused = scores()
        assert reported == true != original, kind
        assert was_reused != changes_weights, kind
        path.write_text(text + "# A comment.\n")
    assert scores() == (original, original, True)
    assert len(run_folders(tmp_path / "runs")) == 1 + sum(edit[3] for edit in PACKAGE_EDITS.values())


OWN_FILES = {
    "architecture/net.yaml": "_target_: parts.Net",
    "technique/shift.yaml": "# @package _global_\ntechniques: {shift: true}\nshift: {_target_: parts.Shift}",
    "loss/mine.yaml": "_target_: parts.loss",
    "augmentation/mine.yaml": "_target_: parts.augment",
    "metric/mine.yaml": "_target_: measure.error",
    "parts.py": """
        import sepconv_lab, torch
        from numbers_of_mine import GAINS
        class Net(sepconv_lab.SepConv):
            def analyse(self, frame0, frame1): return super().analyse(GAINS["architecture"] * frame0, frame1)
        class Shift(sepconv_lab.Technique):
            def prepare(self, frame0, frame1): return frame0, GAINS["technique"] * frame1
        def loss(prediction, truth): return (prediction - GAINS["loss"] * truth).abs().mean()
        def augment(frames): return GAINS["sampling"] * frames
        """,
}
OWN_KEYS = ["architecture=net", "+technique=shift", "loss=mine", "augmentation=mine", "metrics=[mine]"]


@pytest.mark.slow
def test_no_edit_of_a_users_file_keeps_an_old_score_in_one_process(own, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gains = dict.fromkeys(("architecture", "technique", "loss", "sampling", "scoring"), 1.0)
    flag = own(OWN_FILES | {"numbers_of_mine.py": "", "measure.py": ""})

    def score(run_root="runs"):
        training = {kind: gain for kind, gain in gains.items() if kind != "scoring"}
        (tmp_path / "mine/numbers_of_mine.py").write_text(f"GAINS = {training}\n")
        (tmp_path / "mine/measure.py").write_text(
            f"def error(a, b): return {gains['scoring']} * (a - b).abs().mean()\n"
        )
        return sepconv_lab.run(flag, *QUIET, *OWN_KEYS, f"run_root={run_root}")["benchmarks"]["synthetic"]["mine"]

    generator = random.Random(1)
    seen = [score()]
    for kind in gains:
        gains[kind] = generator.randint(5, 9) / 10  # Of the same length, which Python's own cache would miss.
        seen.append(score())
    assert len(set(seen)) == len(seen)
    own()  # As a new process would import them.
    assert score("anew") == seen[-1]


def test_a_file_that_the_caller_imported_and_then_edited_is_imported_again(own, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "def loss(prediction, truth): return {} * (prediction - truth).abs().mean()\n"
    flag = own({"loss/early.yaml": "_target_: early.loss", "early.py": code.format(1)})
    monkeypatch.syspath_prepend(tmp_path / "mine")
    importlib.import_module("early")
    (tmp_path / "mine/early.py").write_text(code.format(8))
    sepconv_lab.run(flag, *QUIET, "loss=early", "benchmarks=[]")
    (point, *_) = read_json(run_folders("runs")[0] / "curves.json")["points"]
    assert point["train/loss"] == pytest.approx(8 * point["train/l1"])


def test_an_edit_during_a_sweep_reaches_none_of_its_jobs(smoke, own, at_step, tmp_path):
    code = "def loss(prediction, truth, gain: float): return gain * {} * (prediction - truth).abs().mean()\n"
    flag = own({"loss/late.yaml": "_target_: late.loss\ngain: 2", "late.py": code.format(1)})

    def edit(_):
        (tmp_path / "mine/late.py").write_text(code.format(3))
        (tmp_path / "mine/loss/late.yaml").write_text("_target_: late.loss\ngain: 5")

    def gains():
        points = [read_json(folder / "curves.json")["points"][0] for folder in run_folders("runs")]
        return sorted(round(point["train/loss"] / point["train/l1"]) for point in points)

    at_step[1] = edit
    smoke(flag, "-m", "loss=late", "seed=0,1", "benchmarks=[]")
    assert gains() == [2, 2]
    assert len({json.dumps(read_json(each / "run.json")["identity"]["loss"]) for each in run_folders("runs")}) == 1
    assert "Already trained" not in smoke(flag, "loss=late", "seed=1", "benchmarks=[]").err
    assert gains() == [2, 2, 15]


@pytest.fixture
def may_be_patched():
    """As `sepconv_lab.run` takes its caller's process to be."""
    token = IS_CALLED_FROM_PYTHON.set(True)
    yield
    IS_CALLED_FROM_PYTHON.reset(token)


@pytest.mark.usefixtures("may_be_patched")
def test_a_report_keeps_two_versions_of_the_code_apart(smoke, lab, monkeypatch):
    smoke("techniques.kernel_norm=true", "seed=0")
    monkeypatch.setattr(KernelNorm, "attach", lambda *_: None)
    smoke("techniques.kernel_norm=true", "seed=1")
    assert "This is a new run, since" in smoke("techniques.kernel_norm=true", "seed=0").err
    found = find_runs([Path("runs")])
    assert sorted((run.marks["revision"], run.seed) for run in found) == [(1, 0), (2, 0), (2, 1)]
    out = lab("report", "runs", "--pictures=0").out
    assert all(text in out for text in ("revision=1", "revision=2", "code that computes different things"))


def test_two_results_of_one_run_are_both_shown(smoke, lab):
    smoke("run_root=all/a")
    shutil.copytree("all/a", "all/b")
    assert len(find_runs([Path("all")])) == 1
    path = run_folders("all/b")[0] / "results.json"
    results = read_json(path)
    results["benchmarks"]["synthetic"]["psnr"] = 12.34
    path.write_text(json.dumps(results))
    out = lab("report", "all", "--pictures=0").out
    assert all(text in out for text in ("12.34", f"{psnr(read_json(run_folders('all/a')[0] / 'results.json')):.2f}"))
    assert "found twice" in out


@pytest.mark.usefixtures("may_be_patched")
def test_a_stopped_run_goes_on_under_other_code_only_with_consent(smoke, lab, refused, at_step, monkeypatch):
    at_step[3] = lambda _: signal.raise_signal(signal.SIGTERM)
    smoke("techniques.kernel_norm=true", "benchmarks=[]", status=143)
    (folder,) = run_folders("runs")
    monkeypatch.setattr(KernelNorm, "attach", lambda *_: None)
    assert "accept_changes=[data,code]" in refused(f"from_run={folder}")
    assert "Continuing from step 3" in lab(f"from_run={folder}", "accept_changes=[data,code]").err


def test_a_method_is_scored_again_when_its_scoring_is_patched(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    keys = "task=evaluate", "method=blend", "wandb.mode=disabled"
    before = sepconv_lab.run(*keys)
    assert sepconv_lab.run(*keys) == before
    monkeypatch.setattr(protocol, "PSNR_CAP", 15.0)
    after = sepconv_lab.run(*keys)
    assert psnr(after) == after["benchmarks"]["synthetic"]["blend"]["psnr"] <= 15 < psnr(before)
    assert after["outdated"]["synthetic"] == [before["benchmarks"]["synthetic"]]


def test_a_process_whose_package_was_edited_is_refused(monkeypatch):
    monkeypatch.setattr("sepconv_lab.utils.user_code.IMPORTED_AT", 0)
    with pytest.raises(sepconv_lab.InputError, match="restart Python"):
        sepconv_lab.run(*QUIET)


def test_a_checkpoint_from_the_middle_of_a_run_opens_as_its_average(smoke, at_step):
    at_step[3] = lambda _: signal.raise_signal(signal.SIGTERM)
    smoke("ema=0.9", status=143)
    path = max(Path("runs").glob("*/checkpoints/*.ckpt"))
    saved = torch.load(path, weights_only=True)
    average = saved["callbacks"]["MovingAverage"]
    torch.testing.assert_close(sepconv_lab.load(path).state_dict(), average, rtol=0, atol=0, check_stride=False)
    assert any(not torch.equal(weight, saved["state_dict"][f"model.{key}"]) for key, weight in average.items())
