"""A run knows its source: no edit is given an old run or an old score, and a comment trains nothing."""

import ast
import importlib
import inspect
import json
import os
import random
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import FIXTURES, experiment_of, read_json, run_folders

import sepconv_lab
from sepconv_lab.jobs.store import find_run
from sepconv_lab.report.pooling import find_runs
from sepconv_lab.utils import source

QUIET = ["scale=smoke", "wandb.mode=disabled"]
CHECKOUT = Path(__file__).parents[2]


def psnr(results):
    return results["benchmarks"]["synthetic"]["psnr"]


def test_the_release_knows_its_own_source():
    """Before a release, run `python -m sepconv_lab.utils.source`. See CONTRIBUTING.md."""
    assert read_json(source.MANIFEST) == source.manifest()


def test_only_what_code_does_counts():
    digest = source.syntax_digest(b"def f(x):\n    return g(x, 'a', 1)\n")
    same = b'"""Doc."""\r\ndef f(x):  # Why.\r\n\t"Doc."\r\n\treturn (g(x,\r\n "a", 0x1,))\r\n'
    assert source.syntax_digest(same) == digest
    for other in ("g(x, 'a', 1.0)", "g(x, 'a', True)", "g(x, b'a', 1)", "g(x, 'a', '1')", "g(x, 'a')", "g('a', x, 1)"):
        assert source.syntax_digest(f"def f(x):\n    return {other}\n".encode()) != digest


@pytest.fixture
def package(tmp_path):
    """A copy of the package to edit, released as it is, and a function that runs a command with it."""
    for name in ("src", "conf", "sweeps"):
        shutil.copytree(CHECKOUT / name, tmp_path / name)
    (tmp_path / "src/sepconv_lab/released.json").write_text(json.dumps(source.manifest()))

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "src")}
        command = [sys.executable, *arguments]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)

    return tmp_path / "src/sepconv_lab", python


IMPORTED = """
import sys
from sepconv_lab.__main__ import main
assert not main(sys.argv[1:])
print(*(module.__file__ for name, module in sys.modules.items() if name.startswith("sepconv_lab")))
"""


def with_one_statement_changed(text, draw):
    tree = ast.parse(text)
    bodies = [node.body for node in ast.walk(tree) if isinstance(getattr(node, "body", None), list)]
    places = [(body, index) for body in bodies for index in range(len(body)) if not source._is_bare_text(body[index])]
    body, index = draw.choice(places or [(tree.body, 0)])
    body[index] = ast.parse("changed = True").body[0]
    return ast.unparse(tree)


@pytest.mark.slow
def test_no_edit_of_any_file_that_a_training_imports_is_given_the_old_run(package, tmp_path, monkeypatch):
    root, python = package
    settings = *QUIET, "+ablation=kernel_norm", "warm_up.steps=2", f"run_root={tmp_path / 'runs'}"
    imported = [Path(name) for name in python("-c", IMPORTED, *settings).stdout.splitlines()[-1].split()]
    assert len(imported) > 150
    monkeypatch.setattr(source, "PACKAGE", root)
    monkeypatch.setattr(source, "MANIFEST", root / "released.json")

    def is_reused_with(path, text):
        before = path.read_text()
        path.write_text(text)
        source.package_edits.cache_clear()
        try:
            return not find_run(experiment_of(*settings)).needs_weights
        finally:
            path.write_text(before)
            source.package_edits.cache_clear()

    draw = random.Random(0)
    for path in imported:
        assert not is_reused_with(path, with_one_statement_changed(path.read_text(), draw)), path
    for path in draw.sample(imported, 10):
        assert is_reused_with(path, "# A comment.\n" + ast.unparse(ast.parse(path.read_text()))), path
    for path in (root / "report/table.py", root / "convert/api.py"):
        assert is_reused_with(path, with_one_statement_changed(path.read_text(), draw)), path


CENTRALISED = """    def on_before_optimizer_step(self, optimizer):
        for weight in self.parameters():
            weight.grad -= weight.grad.mean()

    def on_save_checkpoint("""


@pytest.mark.slow
def test_a_hook_that_is_added_to_the_module_makes_a_new_run_and_names_its_file(package, tmp_path):
    root, python = package
    command = "-m", "sepconv_lab", *QUIET, "+ablation=kernel_norm"
    python(*command)
    (old,) = run_folders(tmp_path / "runs")
    module = root / "training/module.py"
    module.write_text(module.read_text().replace("    def on_save_checkpoint(", CENTRALISED))
    err = python(*command).stderr
    assert "This is a new run" in err and "sepconv_lab/training/module.py" in err and "accept_changes=[code]" in err
    python(*command, "seed=1")
    found = find_runs([tmp_path / "runs"])
    assert len({psnr(run.results[1, "mean"]) for run in found}) == 3
    assert sorted(("source" in run.identity, run.seed) for run in found) == [(False, 0), (True, 0), (True, 1)]
    assert "source" not in read_json(old / "run.json")["identity"]


@pytest.mark.slow
def test_an_accepted_edit_keeps_the_weights_and_scores_them_again(package, tmp_path):
    root, python = package
    command = "-m", "sepconv_lab", *QUIET, "+ablation=delayed_padding", "model.head_init=random"
    python(*command)
    (folder,) = run_folders(tmp_path / "runs")
    before = read_json(folder / "results.json")
    protocol = root / "evaluation/protocol.py"
    protocol.write_text(protocol.read_text().replace("(10 * torch.log10(255**2", "(1 + 10 * torch.log10(255**2"))
    err = python(*command, "accept_changes=[code]").stderr
    assert "Already trained" in err and "has changed" in err
    after = read_json(folder / "results.json")
    assert psnr(after) == pytest.approx(psnr(before) + 1)
    assert after["superseded"]["synthetic"] == [before["benchmarks"]["synthetic"]]
    assert "reused with changed code" in python("-m", "sepconv_lab", "report", "runs", "--pictures=0").stdout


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
def test_no_edit_of_a_users_file_keeps_an_old_score(own, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gains = dict.fromkeys(("architecture", "technique", "loss", "sampling", "scoring"), 1.0)
    flag = own(OWN_FILES | {"numbers_of_mine.py": "", "measure.py": ""})

    def score(run_root="runs"):
        training = {kind: gain for kind, gain in gains.items() if kind != "scoring"}
        (tmp_path / "mine/numbers_of_mine.py").write_text(f"GAINS = {training}\n")
        (tmp_path / "mine/measure.py").write_text(
            f"def error(a, b): return {gains['scoring']} * (a - b).abs().mean()\n"
        )
        own()  # As a new process would import them.
        return sepconv_lab.run(flag, *QUIET, *OWN_KEYS, f"run_root={run_root}")["benchmarks"]["synthetic"]["mine"]

    generator = random.Random(1)
    seen = [score()]
    for kind in gains:
        gains[kind] = generator.randint(5, 9) / 10
        seen.append(score())
    assert len(set(seen)) == len(seen)
    assert score("anew") == seen[-1]


@pytest.mark.parametrize("imported_by", ["the caller", "a run"])
def test_a_file_that_was_edited_after_its_import_asks_for_a_restart(own, tmp_path, monkeypatch, imported_by):
    monkeypatch.chdir(tmp_path)
    code = "def loss(prediction, truth): return {} * (prediction - truth).abs().mean()\n"
    settings = own({"loss/early.yaml": "_target_: early.loss", "early.py": code.format(1)}), *QUIET, "loss=early"
    if imported_by == "a run":
        sepconv_lab.run(*settings, "benchmarks=[]")
    else:
        monkeypatch.syspath_prepend(tmp_path / "mine")
        importlib.import_module("early")
    (tmp_path / "mine/early.py").write_text(code.format(8))
    for _again in range(2):
        with pytest.raises(sepconv_lab.InputError, match=r"early\.py .* restart Python"):
            sepconv_lab.run(*settings)


DAMP = {name: (FIXTURES / "release4/mine" / name).read_text() for name in ("damp.py", "technique/damp.yaml")}


def test_a_comment_in_a_users_file_trains_nothing(smoke, own):
    smoke(own(DAMP), "+technique=damp")
    commented = '"""It damps."""\n' + DAMP["damp.py"].replace("kernels):", "kernels):  # All four.")
    assert "Already trained" in smoke(own({"damp.py": commented}), "+technique=damp").err


def test_an_old_run_is_not_put_through_edited_code_unasked(smoke, lab, refused, own):
    smoke(own(DAMP), "+technique=damp")
    (folder,) = run_folders("runs")
    stored = psnr(read_json(folder / "results.json"))
    assert (folder / "code/damp.py").read_text() == DAMP["damp.py"]
    flag = own({"damp.py": DAMP["damp.py"].replace("0.9", "0.5")})
    scoring = "task=evaluate", f"checkpoint={folder}", "+technique=damp", "wandb.mode=disabled", flag
    line = refused(*scoring)
    assert "mine/damp.py has been edited" in line and str(folder / "code") in line
    with pytest.raises(sepconv_lab.InputError, match="has been edited"):
        sepconv_lab.load(folder)
    sepconv_lab.load(folder, accept_changes=["code"])
    assert "has been edited" in refused("profile", folder, "--size=16x16", "--plugin=mine/damp.py")
    lab("profile", folder, "--size=16x16", "--plugin=mine/damp.py", "--accept-changes")
    assert "has been edited" in lab("report", "runs", "--plugin=mine/damp.py").err
    lab(*scoring, "accept_changes=[code]", "run_root=accepted")
    assert psnr(read_json(run_folders("accepted")[0] / "results.json")) < stored - 1

    own()
    sys.path.remove(str(Path("mine").absolute()))
    lab("profile", folder, "--size=16x16", f"--plugin={folder}/code/damp.py")


def test_repaired_files_of_a_users_data_set_make_a_new_run(smoke, own):
    Path("data/arrays").mkdir(parents=True)
    for index in range(60):
        np.save(f"data/arrays/{index:03}.npy", np.full((3, 16, 16, 3), index, np.uint8))
    settings = own(), "data=arrays", "benchmarks=[]"
    smoke(*settings)
    Path("data/arrays/001.npy").touch()
    assert "Already trained" in smoke(*settings).err
    np.save("data/arrays/001.npy", np.full((3, 16, 16, 3), 255, np.uint8))  # Of the same size, and never sampled.
    assert "differs only in its data" in smoke(*settings).err
    assert len(run_folders("runs")) == 2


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
    own()
    assert "Already trained" not in smoke(flag, "loss=late", "seed=1", "benchmarks=[]").err
    assert gains() == [2, 2, 15]


def test_a_report_keeps_apart_the_seeds_that_two_releases_trained_differently(smoke, lab):
    shutil.copytree(FIXTURES / "release4/finished", "runs")
    smoke("+ablation=kernel_norm", "optimizer.name=adamax", "seed=1")
    assert sorted((run.marks["revision"], run.seed) for run in find_runs([Path("runs")])) == [(1, 0), (2, 1)]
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


def test_a_stopped_run_goes_on_under_other_code_only_with_consent(smoke, lab, refused, at_step):
    at_step[3] = lambda _: signal.raise_signal(signal.SIGTERM)
    smoke("techniques.kernel_norm=true", "benchmarks=[]", status=143)
    (folder,) = run_folders("runs")
    source.package_edits()["techniques/kernel_norm.py"] = "0"
    line = refused(f"from_run={folder}")
    assert "accept_changes=[data,code]" in line and "sepconv_lab/techniques/kernel_norm.py" in line
    assert "Continuing from step 3" in lab(f"from_run={folder}", "accept_changes=[data,code]").err


def test_a_command_reaches_the_trainer_through_few_modules(smoke, at_step):
    modules = set()
    at_step[1] = lambda _: modules.update(call.frame.f_globals.get("__name__", "") for call in inspect.stack())
    smoke("benchmarks=[]")
    ours = {name.removeprefix("sepconv_lab.") for name in modules if name.startswith("sepconv_lab.")}
    assert ours == {"__main__", "program", "config.compose", "train"}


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
