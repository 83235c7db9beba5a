"""Launchers, loader workers, failing ranks, other systems' habits, and start-up."""

import argparse
import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import av
import numpy as np
import pytest
import torch
from helpers import make_vimeo, read_json, run_folders, tiny_model, weights

from sepconv_lab import storage
from sepconv_lab.architectures.motion_prior import crops as aligned
from sepconv_lab.data.opencv import opencv
from sepconv_lab.data.synthetic import synthetic_data
from sepconv_lab.data.triplets import Positions
from sepconv_lab.training import batches
from sepconv_lab.training.warm_up import WarmUp

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_a_parallel_sweep_with_loader_workers(smoke):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    smoke("-m", "seed=0,1", "workers=1", "hydra/launcher=parallel", f"run_root={Path('runs').resolve()}")
    assert [(folder / "results.json").is_file() for folder in run_folders("runs")] == [True, True]


def test_a_loaders_error_is_shown_as_itself(smoke, refused, monkeypatch, tmp_path):
    def cannot_start(*_):
        raise OSError(24, "Too many open files")

    with monkeypatch.context() as patch:
        patch.setattr(torch.utils.data.DataLoader, "__iter__", cannot_start)
        assert smoke("workers=1", status=1).err.endswith("error: Too many open files\n")
    make_vimeo(tmp_path / "data", 10)
    settings = (
        "scale=smoke",
        "wandb.mode=disabled",
        "data=vimeo90k",
        "workers=1",
        "validation_crops=0",
        "data.validation_share=0",
    )
    (tmp_path / "data/vimeo_triplet/sequences/00004/0002/im2.png").write_text("text")
    assert refused(*settings).endswith("00004/0002/im2.png is not an image")


@pytest.mark.slow
def test_workers_that_are_spawned_as_on_macos_and_windows(smoke, monkeypatch):
    settings = "techniques.motion_prior=true", "warm_up.steps=2", "benchmarks=[]"
    smoke(*settings, "run_root=alone")
    monkeypatch.setattr(batches, "START_METHOD", "spawn")
    smoke(*settings, "workers=1")
    torch.testing.assert_close(*(weights(run_folders(root)[0]) for root in ("runs", "alone")), rtol=0, atol=0)


@pytest.mark.skipif(batches.START_METHOD != "fork", reason="the count is kept by a patch that only a fork inherits")
@pytest.mark.filterwarnings("ignore:This DataLoader will create")
@pytest.mark.parametrize(("workers", "batch_size"), [(3, 6), (5, 4)])
def test_each_windows_motion_is_estimated_once_for_any_number_of_workers(monkeypatch, tmp_path, workers, batch_size):
    def noting(self, window):
        with (tmp_path / "windows").open("a") as file:
            file.write(f"{window}\n")
        return real(self, window)

    def first_batches(count):
        stream = batches.Curriculum(
            tiny_model(motion_prior=True), synthetic_data(4), batches.Loading(16, batch_size, 0, 0), WarmUp()
        )
        loader = iter(batches.TrainingBatches(stream, Positions(0, batch_size), count, torch.device("cpu")))
        return [next(loader) for _ in range(8)]

    monkeypatch.setattr(aligned, "_SLOTS", 12)
    monkeypatch.setattr(aligned, "_WINDOW_MARGIN", 16)
    expected, real = first_batches(0), aligned.AlignedStream._targets
    monkeypatch.setattr(aligned.AlignedStream, "_targets", noting)
    torch.testing.assert_close(first_batches(workers), expected, rtol=0, atol=0)
    windows = (tmp_path / "windows").read_text().split()
    assert len(windows) == len(set(windows)) > 12


# The second rank fails while the first waits for it, and leaving the group hangs, as NCCL's can.
ONE_RANK_FAILS = """
import os, time
if "RANK" in os.environ:
    import torch.distributed
    from sepconv_lab.evaluation.scoring import Scorer
    def score(*_):
        if os.environ["RANK"] == "1":
            raise ZeroDivisionError("in one rank")
        time.sleep(3600)
    Scorer.score, torch.distributed.destroy_process_group = score, lambda: time.sleep(3600)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "starter", [[], ["torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", "-m"]]
)
def test_one_failing_rank_ends_the_job_with_its_error(tmp_path, starter):
    (tmp_path / "sitecustomize.py").write_text(ONE_RANK_FAILS)
    settings = ["task=evaluate", "method=blend", "wandb.mode=disabled", "trainer.accelerator=cpu", "trainer.devices=2"]
    paths = os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])])
    done = subprocess.run(
        [sys.executable, "-m", *starter, "sepconv_lab", *settings],
        cwd=tmp_path, env=os.environ | {"PYTHONPATH": paths}, capture_output=True, text=True, timeout=200,
    )  # fmt: skip
    assert (done.returncode, "error: ZeroDivisionError: in one rank" in done.stderr) == (1, True)


def test_argparse_may_check_each_help_as_it_is_added(lab, monkeypatch):
    def as_on_python_3_14(self, *names, **options):
        action = real(self, *names, **options)
        assert "%" not in (action.help or "") or isinstance(action.help, str)
        return action

    real = argparse._ActionsContainer.add_argument
    monkeypatch.setattr(argparse._ActionsContainer, "add_argument", as_on_python_3_14)
    assert "seed: 3" in lab("scale=smoke", "--cfg", "job", "seed=3").out


def test_a_rename_waits_for_a_reader_on_windows(monkeypatch, tmp_path):
    def busy_twice(self, target):
        if len(attempts := busy_twice.__dict__.setdefault("attempts", [])) < 2:
            attempts.append(target)
            raise PermissionError(13, "Access is denied")
        return real(self, target)

    real = Path.replace
    monkeypatch.setattr(Path, "replace", busy_twice)
    monkeypatch.setattr(storage, "sys", type("Windows", (), {"platform": "win32"}))
    storage.write_bytes(tmp_path / "file", b"whole")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"whole"]


def test_a_record_names_torchs_build_and_a_finished_run_imports_no_framework(smoke):
    settings = ["task=evaluate", "method=blend", "wandb.mode=auto"]
    smoke(*settings)
    assert read_json(run_folders("runs")[0] / "results.json")["versions"]["torch"] == torch.__version__
    script = "import sys; from sepconv_lab.__main__ import main; assert main(sys.argv[1:]) == 0; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script, *settings], text=True).split()
    assert not {"pytorch_lightning", "torchmetrics", "wandb", "matplotlib"} & set(modules)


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


def test_ucf101s_directions_name_the_link_as_its_page_does(refused):
    assert '"Testing Data"' in refused("download", "ucf101")


class Levels(torch.utils.data.Dataset):
    def __init__(self, make):
        self.make, self.then = make, None

    def __getitem__(self, positions):
        return self.make(100 + positions[0])


def convert_by_pyav(level):
    return av.VideoFrame.from_ndarray(np.full((384, 256), level, np.uint8), "yuv420p").to_ndarray(format="rgb24")


def enlarge_by_opencv(level):
    return opencv().resize(np.full((512, 512), level, np.uint8), (1024, 1024), interpolation=opencv().INTER_AREA)


@pytest.mark.parametrize("make", [convert_by_pyav, enlarge_by_opencv])
def test_a_worker_does_not_wait_for_threads_that_only_its_parent_has(monkeypatch, threads, make):
    """Both libraries keep a pool of threads from their first use on."""
    threads(2)
    monkeypatch.setattr(batches, "DataLoader", functools.partial(batches.DataLoader, timeout=30))
    monkeypatch.setattr(batches, "_ignore_stop_signals", None)  # So that a stuck worker can be ended.
    loader = iter(batches.TrainingBatches(Levels(make), Positions(0, 1), 1, torch.device("cpu")))
    assert all(np.array_equal(next(loader), make(100 + position)) for position in range(3))
