"""Windows, and the aligned crops that the motion prior trains on."""

import numpy as np
import pytest
import torch
from helpers import make_vimeo, pan, save_clip, tiny_model

from sepconv_lab.data.synthetic import synthetic_data
from sepconv_lab.data.synthetic.staged import staged_data
from sepconv_lab.data.videos import video_data
from sepconv_lab.data.vimeo import vimeo_data
from sepconv_lab.motion.alignment import mix
from sepconv_lab.training.stream import crop_stream


def data_set(name, folder):
    if name == "videos":
        save_clip(folder / "a.mkv", pan(0, 9, step=3))
        return video_data(folder, 16, None, 0)
    if name == "vimeo90k":
        return vimeo_data(make_vimeo(folder) / "vimeo_triplet", 16, 0)
    return {"synthetic": synthetic_data, "staged": staged_data}[name](12)


@pytest.mark.parametrize("name", ["synthetic", "staged", "videos", "vimeo90k"])
def test_the_truth_is_where_and_when_the_alignment_says(name, tmp_path):
    """A flip, a reversal or a crop that reached only one of them would show as a large error."""
    crops = crop_stream(tiny_model(motion_prior=True), data_set(name, tmp_path).train, 16, 0)[range(12)]
    frames, shares = mix(crops.motion.inputs.logits, crops.motion.weighted)
    errors = ((frames * shares).sum(1) - crops.truth).abs().mean((1, 2, 3))
    assert errors.quantile(0.75) < {"synthetic": 0.02, "videos": 0.005}.get(name, 0.025)
    times = {round(float(features[-2, 0, 0]), 3) for features in crops.motion.inputs.features}
    assert len(times) == 1 if name == "vimeo90k" else len(times) > 2


def test_a_sample_depends_on_its_position_alone():
    def stream(seed=0):
        return crop_stream(tiny_model(motion_prior=True), staged_data(12).train, 9, seed)

    positions = [5, 5 + 192, 5 + 192 * 20]  # One slot: twice the same window, and then another.
    together = stream()[positions]
    for index, position in enumerate(positions):
        alone = stream()[[position]]
        assert torch.equal(alone.motion.warped[0], together.motion.warped[index])
        assert torch.equal(alone.truth[0], together.truth[index])
    assert not torch.equal(together.truth[0], together.truth[1])
    assert not torch.equal(stream(seed=1)[[5]].truth[0], together.truth[0])


def test_a_clips_windows_are_evenly_timed_and_never_cross_a_cut(tmp_path):
    frames = pan(1, 6) + pan(2, 6)
    save_clip(tmp_path / "a.mkv", frames)
    triplets, lengths = video_data(tmp_path, 16, None, 0).train, set()
    for seed in range(40):
        window, times = triplets.window(seed % triplets.count, np.random.default_rng(seed), 100)
        pixels = window.mul(255).round().byte().permute(0, 2, 3, 1).numpy()
        numbers = [next(n for n, frame in enumerate(frames) if np.array_equal(frame, each)) for each in pixels]
        assert numbers[0] // 6 == numbers[-1] // 6
        assert times == pytest.approx([(n - numbers[0]) / (numbers[-1] - numbers[0]) for n in numbers])
        lengths.add(len(numbers))
    assert lengths == {3, 4, 5}
