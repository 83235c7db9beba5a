"""Which frames the default model is shown beside each pair, in conversions and in benchmarks."""

import gc
import weakref
from pathlib import Path

import numpy as np
import pytest
from helpers import pan, read_json, run_folders, save_clip, save_image, texture
from skimage.metrics import peak_signal_noise_ratio

import sepconv_lab
from sepconv_lab.convert.interpolate import pairs
from sepconv_lab.data.triplets import to_floats
from sepconv_lab.evaluation.pictures import to_pixels
from sepconv_lab.motion.estimators import patches


def speeding_up(count, seed=0):
    """Every second frame of these is 8 pixels further on than the last step was."""
    wide = texture(seed, 96, 160 + count * (count + 3))
    return [np.ascontiguousarray(wide[:, n * (n + 3) :][:, :160]) for n in range(count)]


@pytest.mark.parametrize("ensemble", [1, 2])
def test_a_sequence_follows_its_acceleration(ensemble):
    frames, calls = speeding_up(9), []
    model = sepconv_lab.load(estimator=lambda *pair: calls.append(1) or patches(*pair))
    made = list(sepconv_lab.interpolate_frames(frames[::2], model=model, ensemble=ensemble))
    assert ensemble > 1 or len(calls) == 4  # Each pair is estimated once.
    for n, gain in ((1, 3), (3, 10), (5, 10), (7, 3)):
        alone = list(sepconv_lab.interpolate_frames([frames[n - 1], frames[n + 1]]))[1]
        assert peak_signal_noise_ratio(frames[n], made[n]) > peak_signal_noise_ratio(frames[n], alone) + gain


@pytest.mark.parametrize("detect_cuts", [True, False])
def test_nothing_is_taken_from_beyond_a_cut(detect_cuts):
    shots = speeding_up(5)[::2], speeding_up(5, seed=3)[::2]
    joined = list(sepconv_lab.interpolate_frames(shots[0] + shots[1], detect_cuts=detect_cuts))
    for found, shot in zip((joined[:5], joined[6:11]), shots, strict=True):
        assert np.array_equal(found, list(sepconv_lab.interpolate_frames(shot))[:5])


@pytest.mark.parametrize(("name", "ahead"), [("crisp", 3), ("compact", 2)])
def test_frames_are_read_late_and_let_go(name, ahead, monkeypatch):
    read, alive, made = [], weakref.WeakSet(), pairs.Source
    monkeypatch.setattr(pairs, "Source", lambda native: alive.add(source := made(native)) or source)
    stream = sepconv_lab.interpolate_frames((read.append(each) or each for each in pan(0, 12)), model=name)
    next(stream), next(stream)
    assert len(read) == ahead
    gc.disable()  # A film's frames are too large to wait for it.
    try:
        assert max(len(alive) for _ in stream) <= 5
    finally:
        gc.enable()


def test_uneven_times_are_taken_into_account(lab, decode, run):
    frames = pan(0, 11, 96, 160, step=3)
    save_clip(Path("all.mkv"), frames)
    run("-i all.mkv -vf select=not(n*(n-4)*(n-6)*(n-10)) -fps_mode passthrough -c:v ffv1 some.mkv")
    lab("interpolate", "some.mkv", "-o", "out.mkv", "--fps", 25, "--codec", "ffv1")
    made = decode("out.mkv").astype(np.uint8)
    assert min(peak_signal_noise_ratio(frames[n].ravel(), made[n]) for n in (2, 5, 8)) > 40


@pytest.mark.parametrize("kind", ["video", "frames"])
def test_benchmarks_of_sequences_give_neighbours_and_tables_say_so(lab, kind):
    frames = speeding_up(7) + speeding_up(2, seed=3)  # The last sample spans a cut.
    if kind == "video":
        save_clip(Path("mine/a.mkv"), frames)
    for n, frame in enumerate(frames if kind == "frames" else ()):
        save_image(Path(f"mine/a/{n}.png"), frame)
    common = "task=evaluate", "benchmarks=[mine]", "wandb.mode=disabled"
    assert "crisp (4 frames)" in lab(*common, "method=crisp").out
    (folder,) = run_folders("runs")
    scores = read_json(folder / "results.json")["benchmarks"]["mine"]
    tensors, model = to_floats(np.stack(frames))[:, None], sepconv_lab.load("crisp")
    for n, found in zip((1, 3, 5), scores["samples"].values(), strict=False):
        around = tensors[n - 3] if n > 1 else None, tensors[n + 3] if n < 5 else None
        expected = to_pixels(model(tensors[n - 1], tensors[n + 1], 0.5, *around)[0])
        assert found["psnr"] == pytest.approx(peak_signal_noise_ratio(frames[n], expected), abs=0.01)
    assert "4 frames" not in lab(*common, "method=crisp", "method.neighbours=false").out
    lines = lab("report", "runs", "--table", "methods").out.splitlines()
    marked = {line.split("  ")[0].strip() for line in lines if "‡" in line and not line.startswith("‡")}
    assert marked == {"crisp"} and any("crisp from two frames" in line for line in lines)
    assert any("saw four frames" in line for line in lines)
