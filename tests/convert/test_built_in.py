"""The model inside the package, as a user meets it."""

from pathlib import Path

import numpy as np
import pytest
from helpers import pan, save_image
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio

import sepconv_lab
from sepconv_lab.checkpoints.model_files import BUILT_IN, model_file
from sepconv_lab.data.benchmarks.catalogue import open_benchmark
from sepconv_lab.data.triplets import to_floats
from sepconv_lab.evaluation.pictures import to_pixels
from sepconv_lab.motion.estimators import patches
from sepconv_lab.report.pooling import find_runs
from sepconv_lab.report.records import PLAIN

RECORDS = Path(__file__).parents[2] / "docs/results/built_in.jsonl.xz"
RUNS = {"swift": "68ec3d94d827", "crisp": "e30ef4d5eb1f", "compact": "b854d019decb"}


def test_a_video_needs_no_model_flag(lab, make, decode):
    lab("interpolate", make("in.mp4", frames=3), "-o", "out.mp4")
    assert len(decode("out.mp4")) == 6


@pytest.mark.parametrize("name", ["swift", "crisp"])
@pytest.mark.parametrize(("ensemble", "estimates"), [(1, 1), (2, 4)])  # An ensemble's members repeat it for each frame.
def test_thirds_are_made_directly_from_one_estimate(name, ensemble, estimates):
    frames, flows = pan(0, 4, 96, 128, step=5), []
    model = sepconv_lab.load(name, estimator=lambda *pair: flows.append(len(pair[0])) or patches(*pair))
    made = list(sepconv_lab.interpolate_frames(frames[::3], model=model, factor=3, ensemble=ensemble))
    # Halving would be off by 1/48 of the 15 pixels, which alone costs more than this allows.
    assert min(peak_signal_noise_ratio(frames[index], made[index]) for index in (1, 2)) > 50
    assert sum(flows) == 2 * estimates  # One each way.


def test_two_images_at_any_time(lab, tmp_path):
    frames = pan(1, 6, 96, 128, step=3)
    paths = [save_image(tmp_path / f"{index}.png", frames[index]) for index in (0, 5)]
    lab("interpolate", *paths, "-o", "between.png", "--time", "0.2")
    assert peak_signal_noise_ratio(frames[1], np.array(Image.open("between.png"))) > 42


def test_a_users_file_of_the_same_name_comes_first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("compact").mkdir()
    built_in = model_file("compact")
    Path("compact/model.ckpt").touch()
    assert model_file("compact") == Path("compact/model.ckpt") != built_in


@pytest.mark.parametrize("name", BUILT_IN)
def test_recorded_scores_still_hold(real_data, name):
    assert model_file(name).stat().st_size < 5e6
    [run] = (each for each in find_runs([RECORDS]) if each.record["id"] == RUNS[name])
    recorded = run.results[PLAIN]["benchmarks"]["middlebury"]["samples"]
    model = sepconv_lab.load(name)
    for sample in open_benchmark("middlebury", real_data).samples[8::2]:
        first, truth, last = sample.load()
        found = to_pixels(model(*to_floats(np.stack([first, last]))[:, None])[0])
        assert peak_signal_noise_ratio(truth, found) == pytest.approx(recorded[sample.name]["psnr"], abs=0.05)
