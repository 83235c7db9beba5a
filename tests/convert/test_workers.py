"""On a CPU, the built-in model makes several frames at once."""

import functools
import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
import torch
from helpers import pan, save_image, tiny_model
from PIL import Image

import sepconv_lab
from sepconv_lab.architectures.crisp import Crisp
from sepconv_lab.architectures.motion_prior import MotionPrior
from sepconv_lab.convert.interpolate.engine import Engine
from sepconv_lab.convert.threads import parallel_map
from sepconv_lab.motion.estimators import patches


@pytest.fixture
def folder(tmp_path):
    for index, frame in enumerate(frames := pan(0, 7, 64, 96, step=3)):
        save_image(tmp_path / "in" / f"{index}.png", frame)
    return tmp_path / "in", frames


def test_jobs_overlap_keep_their_order_and_share_the_threads(threads):
    threads(4)
    both, taken = threading.Barrier(2, timeout=60), []

    def job(index):
        both.wait()
        time.sleep(0.01 * (index % 2 == 0))
        return index, torch.get_num_threads()

    with parallel_map((taken.append(n) or functools.partial(job, n) for n in range(20)), 2) as results:
        assert (next(results), len(taken)) == ((0, 2), 7)
        assert list(results) == [(n, 2) for n in range(1, 20)]
    with ThreadPoolExecutor(1) as later:
        assert (torch.get_num_threads(), later.submit(torch.get_num_threads).result()) == (4, 4)


@pytest.mark.parametrize(
    ("model", "factor", "ensemble"), [("crisp", 2, 1), ("crisp", 5, 1), ("crisp", 2, 2), ("compact", 5, 1)]
)
def test_workers_make_the_same_frames(threads, folder, monkeypatch, model, factor, ensemble):
    source, frames = folder
    options = {"model": model, "factor": factor, "ensemble": ensemble, "device": "cpu"}
    expected = list(sepconv_lab.interpolate_frames(frames, **options))
    owner, name = (Crisp, "estimate_flow") if model == "crisp" else (MotionPrior, "between")
    estimates, estimate = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: estimates.append(threading.get_ident()) or estimate(*given))
    threads(2)
    started = time.perf_counter()
    summary = sepconv_lab.interpolate_file(source, source.parent / "out", **options)
    assert 0 < summary.model_seconds < time.perf_counter() - started
    found = np.stack([Image.open(each) for each in sorted((source.parent / "out").iterdir())])
    assert np.abs(found.astype(int) - expected).max() <= 1
    assert summary.predictions == 6 * (factor - 1)
    assert len(estimates) == 6 if ensemble == 1 else len(estimates) > 6  # Each member makes its own.
    assert threading.get_ident() not in estimates


def test_a_workers_error_ends_the_conversion_and_leaves_nothing(threads, folder, monkeypatch):
    source, calls, cropped = folder[0], itertools.count(), Crisp.cropped
    monkeypatch.setattr(Crisp, "cropped", lambda *given: cropped(*given) / (next(calls) != 3))
    threads(2)
    before = set(threading.enumerate())
    with pytest.raises(sepconv_lab.InputError, match="NaN or infinity"):
        sepconv_lab.interpolate_file(source, source.parent / "out.mp4", device="cpu")
    assert [each.name for each in source.parent.iterdir()] == ["in"]
    assert not [each for each in set(threading.enumerate()) - before if not each.daemon]


@pytest.mark.parametrize(
    ("count", "size", "expected"),
    [
        (1, (640, 480), 1),
        (2, (640, 480), 2),
        (6, (1280, 720), 3),
        (16, (640, 480), 4),
        (8, (1920, 1080), 2),
        (8, (3840, 2160), 1),
    ],
)
def test_workers_leave_no_thread_idle_and_large_frames_alone(threads, count, size, expected):
    threads(count)
    assert Engine("compact", 1, "cpu", "auto", Fraction(1, 32), True).workers(*size) == expected


def test_users_code_and_halving_stay_in_one_thread(threads):
    threads(2)
    for model in (sepconv_lab.load(estimator=lambda *pair: patches(*pair)), lambda first, _: first, tiny_model()):
        assert Engine(model, 1, "cpu", "auto", Fraction(1, 32), True).workers(64, 48) == 1
