"""Data-loading workers."""

import functools
import itertools
from types import SimpleNamespace

import av
import numpy as np
import pytest
import torch
from helpers import run_folders, tiny_model, weights

from sepconv_lab.data import aligned
from sepconv_lab.data.synthetic.opencv import opencv
from sepconv_lab.nn.batch import Batch
from sepconv_lab.training import TripletDataModule, loading
from sepconv_lab.training.stream import Stage, TrainingStream
from sepconv_lab.utils import machine


class Levels(torch.utils.data.Dataset):
    def __init__(self, make):
        self.make = make

    def __getitem__(self, positions):
        frame = torch.from_numpy(self.make(100 + positions[0]))
        return Batch(frame, frame)


def convert_by_pyav(level):
    return av.VideoFrame.from_ndarray(np.full((384, 256), level, np.uint8), "yuv420p").to_ndarray(format="rgb24")


def enlarge_by_opencv(level):
    return opencv().resize(np.full((512, 512), level, np.uint8), (1024, 1024), interpolation=opencv().INTER_AREA)


def test_a_loaders_error_is_shown_as_itself(smoke, refused, monkeypatch, tmp_path):
    def cannot_start(*_):
        raise OSError(24, "Too many open files")

    with monkeypatch.context() as patch:
        patch.setattr(torch.utils.data.DataLoader, "__iter__", cannot_start)
        assert smoke("workers=1", status=1).err.endswith("error: Too many open files\n")


@pytest.mark.slow
def test_workers_that_are_spawned_as_on_macos_and_windows(smoke, monkeypatch):
    settings = "techniques.motion_prior=true", "warm_up.steps=2", "benchmarks=[]"
    smoke(*settings, "run_root=alone")
    monkeypatch.setattr(loading, "START_METHOD", "spawn")
    smoke(*settings, "workers=1")
    torch.testing.assert_close(*(weights(run_folders(root)[0]) for root in ("runs", "alone")), rtol=0, atol=0)


@pytest.mark.skipif(loading.START_METHOD != "fork", reason="the count is kept by a patch that only a fork inherits")
@pytest.mark.filterwarnings("ignore:This DataLoader will create")
@pytest.mark.parametrize(("workers", "batch_size"), [(3, 6), (5, 4)])
def test_each_windows_motion_is_estimated_once_for_any_number_of_workers(monkeypatch, tmp_path, workers, batch_size):
    def noting(self, window):
        with (tmp_path / "windows").open("a") as file:
            file.write(f"{window}\n")
        return real(self, window)

    def first_batches(count):
        stream = TripletDataModule(crop=16, batch_size=batch_size).stream(tiny_model(motion_prior=True), 100)
        loader = loading.load(stream, map(stream.positions, itertools.count()), count, torch.device("cpu"))
        return [vars(next(loader)) for _ in range(8)]

    monkeypatch.setattr(aligned, "_SLOTS", 12)
    monkeypatch.setattr(aligned, "_WINDOW_MARGIN", 16)
    expected, real = first_batches(0), aligned.AlignedStream._targets
    monkeypatch.setattr(aligned.AlignedStream, "_targets", noting)
    torch.testing.assert_close(first_batches(workers), expected, rtol=0, atol=0)
    windows = (tmp_path / "windows").read_text().split()
    assert len(windows) == len(set(windows)) > 12


@pytest.mark.parametrize("make", [convert_by_pyav, enlarge_by_opencv])
def test_a_worker_does_not_wait_for_threads_that_only_its_parent_has(monkeypatch, threads, make):
    """Both libraries keep a pool of threads from their first use on."""
    threads(2)
    monkeypatch.setattr(loading, "DataLoader", functools.partial(loading.DataLoader, timeout=30))
    monkeypatch.setattr(loading, "_ignore_stop_signals", None)  # So that a stuck worker can be ended.
    stream = TrainingStream([Stage(0, 1, Levels(make))])
    loader = loading.load(stream, map(stream.positions, itertools.count()), 1, torch.device("cpu"))
    assert all(np.array_equal(next(loader).frame0, make(100 + position)) for position in range(3))


@pytest.mark.parametrize(
    ("visible", "slurm", "quota", "cores"),
    [(8, True, "max", 8), (32, True, "max", 8), (64, False, "max", 16), (64, False, "800000", 2), (2, False, "max", 1)],
)
def test_the_cores_of_each_of_four_processes(monkeypatch, tmp_path, visible, slurm, quota, cores):
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(visible), raising=False)
    monkeypatch.setattr(machine, "CONTROL_GROUPS", tmp_path)
    (tmp_path / "cpu.max").write_text(f"{quota} 100000")
    monkeypatch.setenv("SLURM_NTASKS", "4" if slurm else "1")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "8" if slurm else str(visible))
    workers = []
    monkeypatch.setattr("sepconv_lab.training.datamodule.load", lambda *arguments: workers.append(arguments[2]) or ())
    data, gpu = TripletDataModule(), SimpleNamespace(root_device=torch.device("cuda"))
    counts = {"world_size": 4, "num_devices": 4, "global_step": 0, "global_rank": 0, "accumulate_grad_batches": 1}
    data.trainer = SimpleNamespace(strategy=gpu, lightning_module=None, **counts)
    list(data.train_dataloader())
    assert workers == [max(1, cores - 1)]
