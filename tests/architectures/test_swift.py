"""The default model on what viewers see go wrong, over photographs. `test_crisp.py` has what the two share."""

import hard_cases
import pytest
import skimage.data
import torch
import torch.nn.functional as F
from hard_cases import panned, psnr, stored

import sepconv_lab
from sepconv_lab.data.triplets import to_floats

EVERYWHERE = torch.tensor(True)


@pytest.fixture(scope="module")
def model():
    return sepconv_lab.load()


def photograph(seed, height=160, width=240):
    return to_floats((skimage.data.astronaut, skimage.data.coffee)[seed % 2]()[100 : 100 + height, 150 : 150 + width])[
        None
    ]


@pytest.fixture
def reduced(monkeypatch):
    """Small frames take the path of HD ones."""
    monkeypatch.setattr("sepconv_lab.architectures.swift.model._MOST_PIXELS", 30_000)


@pytest.mark.parametrize("seed", range(6))
def test_a_fast_disc_is_there_once(model, seed):
    own, ends = hard_cases.disc(model, photograph(seed // 2), (16, 24, 32)[seed % 3], 2 + seed // 3, seed)
    assert own > 22 and ends > 35


def test_a_fast_disc_in_a_reduced_frame(model, reduced):
    own, ends = hard_cases.disc(model, photograph(0, 240, 320), 32, 3, 2)
    assert own > 22 and ends > 30


@pytest.mark.parametrize("t", [0.25, 0.75])
def test_fast_objects_follow_the_time_and_carry_alpha(model, t):
    def frame(time):
        picture = F.pad(photograph(1), (0, 0, 0, 0, 0, 1), value=1.0)
        for top, left, colour in ((4, 60 + 64 * time, (0, 1, 0, 0.5)), (110, 200 - 48 * time, (0, 0, 1, 1))):
            picture[0, :, top : top + 18, round(left) : round(left) + 18] = torch.tensor(colour).view(4, 1, 1)
        return picture

    made = model(torch.cat([frame(0), frame(1)]), torch.cat([frame(1), frame(0)]), torch.tensor([t, 1 - t]))
    assert psnr(made, frame(t).expand_as(made), EVERYWHERE) > 38


@pytest.mark.parametrize("seed", range(4))
def test_railings_follow_the_pan(model, seed):
    assert hard_cases.railings(model, photograph(seed), seed) > 28


@pytest.mark.parametrize("seed", range(2))
def test_shapes_survive_a_flash(model, seed):
    assert hard_cases.flash(model, photograph(seed), seed) > 36


@pytest.mark.parametrize("change", [lambda x: x + 0.3, lambda x: 0.4 * x, lambda x: x - 0.25, lambda x: 1.6 * x + 0.05])
def test_the_brightness_is_in_between(model, change):
    first, truth, last = panned(photograph(0), 8)
    made = model(*stored(first, change(last)), 0.5)
    # At the sides, what is clipped in one frame is outside the other.
    assert psnr(made[..., 8:-8], (truth + change(truth))[..., 8:-8] / 2, EVERYWHERE) > 36


def test_something_bright_that_enters_is_no_flash(model):
    first, _, last = panned(photograph(0), 8)
    assert model.estimate_flow(first, F.pad(last[..., 90:], (90, 0), value=0.9))[0].flash is None


@pytest.mark.parametrize("size", [(200, 300), (203, 299), (390, 350)])
def test_a_reduced_frame_gets_its_detail_back(model, reduced, size):
    picture = photograph(0, *size)
    first, truth, last = stored(*panned(picture + 0.03 * torch.randn(picture.shape[2:]), 6))
    assert psnr(model(first, last)[..., 8:-8], truth[..., 8:-8], EVERYWHERE) > 38  # Without the finest, it would be 31.


@pytest.mark.parametrize("seed", [0, 2, 4])  # 1, 8 and 15 labels.
def test_any_number_of_labels_stays_still_over_a_reduced_frame(model, reduced, seed):
    assert hard_cases.overlay(model, *hard_cases.overlay_case(photograph(1, 280, 420), (270, 400), "opaque", seed)) > 40


@pytest.mark.parametrize("kind", ["smooth edges", "half transparent"])
def test_what_shows_through_a_label_is_no_worse_than_with_crisp(model, kind):
    case = hard_cases.overlay_case(photograph(1), (160, 240), kind, 0)
    assert hard_cases.overlay(model, *case) > hard_cases.overlay(sepconv_lab.load("crisp"), *case)


def test_thin_things_that_pass_near_a_label_are_kept(model, monkeypatch):
    """Between the wires both frames are alike, and the new frame has a wire there."""
    fence = 0.3 * photograph(1, 168, 256)
    fence[..., ::23] = fence[..., ::19, :] = 0.8
    (first, truth, last), covered = hard_cases.overlay_case(fence, (160, 240), "opaque", 0)
    assert model.estimate_motion(first, last)[0].overlay
    lifted = hard_cases.psnr(model(first, last), truth, ~covered)
    monkeypatch.setattr("sepconv_lab.architectures.swift.model.find_overlays", lambda *_: None)
    assert lifted > hard_cases.psnr(model(first, last), truth, ~covered) - 0.5


def test_a_faint_label_stays_still_beside_plain_ones(model, reduced):
    frames, _ = hard_cases.overlay_case(photograph(1, 280, 420), (270, 400), "opaque", 0)
    strokes = torch.zeros(270, 400, dtype=torch.bool)
    strokes[20:34, 40:160:5] = True
    for frame in frames:
        frame[..., :56, :] = 0.94  # A sky.
        frame[..., strokes] = 0.98
    assert hard_cases.overlay(model, frames, strokes) > 50


def test_labels_over_confused_motion_are_made_again_however_many(model, reduced, monkeypatch):
    monkeypatch.setattr("sepconv_lab.architectures.swift.model.find_overlays", lambda *_: None)
    assert hard_cases.overlay(model, *hard_cases.overlay_case(photograph(1, 280, 420), (270, 400), "opaque", 4)) > 30


def test_a_figure_on_a_still_ground_is_no_overlay(model):
    first, last = photograph(1).clone(), photograph(1).clone()
    first[..., 40:120, 60:120] = last[..., 40:120, 72:132] = photograph(0, 80, 60)
    (pair,) = model.estimate_motion(first, last)
    assert pair.overlay is None


@pytest.mark.parametrize("value", [torch.nan, torch.inf, 1e6, 0.0])
def test_strange_values_do_not_crash(model, reduced, value):
    first, _, last = (each.clone() for each in panned(photograph(0), 8))
    first[..., 40:120, 60:200] = value
    assert model(first, last).shape == first.shape
