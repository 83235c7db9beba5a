"""New frames get the source's grain, and only that."""

import subprocess
from fractions import Fraction

import hard_cases
import numpy as np
import pytest
import skimage.data
from helpers import pan, save_clip
from PIL import Image

import sepconv_lab
from sepconv_lab.data.triplets import to_floats
from sepconv_lab.media.grain import is_grainy, with_grain
from sepconv_lab.media.video import decode_rgb


def blend(first, last):
    return (first + last) / 2


@pytest.mark.parametrize("noise", ["c0s=14:c0f=t", "alls=20:allf=t"])
def test_grain_is_steady_and_repeatable(lab, make, tmp_path, noise):
    source = f"color=gray:192x128:25:0.12,noise={noise}"
    subprocess.run(["ffmpeg", "-v", "error", "-f", "lavfi", "-i", source, "-c:v", "ffv1", "in.mkv"], check=True)
    made = {}
    for name, flags in (("once", ()), ("again", ()), ("off", ("--grain", "off"))):
        lab(
            "interpolate",
            "in.mkv",
            "-o",
            f"{name}.mkv",
            "--codec",
            "ffv1",
            "--factor",
            "3",
            "--no-cut-detection",
            *flags,
        )
        made[name] = np.stack(list(decode_rgb(tmp_path / f"{name}.mkv")))[:7]
    assert np.array_equal(made["once"], made["again"]) and np.array_equal(made["once"][::3], made["off"][::3])
    steady, pulsing = (made[name].std((1, 2)) / made[name][0].std((0, 1)) for name in ("once", "off"))
    assert np.abs(steady - 1).max() < 0.15 and pulsing[1].max() < 0.85


def test_grain_over_a_photograph():
    picture = to_floats(skimage.data.coffee()[:256, :328])[None]
    assert hard_cases.grain(sepconv_lab.load(), picture, 0) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("model", ["swift", blend])
def test_clean_footage_gets_none_even_if_the_model_blurs_it(model):
    wide = np.random.default_rng(0).normal(128, 12, (96, 140, 1)).repeat(3, 2).astype(np.uint8)
    for frames in ([wide[:, :128], wide[:, 7:135]], pan(0, 2, 96, 128, step=7)):
        auto, off = (list(sepconv_lab.interpolate_frames(frames, model=model, grain=each)) for each in ("auto", "off"))
        assert np.array_equal(auto, off)


@pytest.mark.parametrize("bar", [4, 12, 22, 40])
def test_bars_and_transparent_parts_stay_clean(bar):
    first, last = np.random.default_rng(0).normal(0.5, 0.03, (2, 1, 139, 161)).repeat(4, 1).astype(np.float32)
    for frame in (first, last):
        frame[3], frame[:3, :bar], frame[:, :, 120:] = 1, 0, 0
    made = with_grain(blend(first, last), first, last, Fraction(1, 2))
    assert not made[:3, :bar].any() and not made[:, :, 120:].any()
    assert made[:3, bar:, :120].std() == pytest.approx(0.03, rel=0.15)


def test_another_setting_is_refused(tmp_path):
    with pytest.raises(sepconv_lab.InputError, match="--grain must be auto or off"):
        sepconv_lab.interpolate_file(save_clip(tmp_path / "in.mkv", pan(0, 2)), tmp_path / "out.mkv", grain="more")


@pytest.mark.parametrize("period", [20, 35, 60])
@pytest.mark.parametrize("picture", ["grass", "gravel", "coffee"])
def test_a_rippling_picture_gets_none(picture, period):
    still = Image.fromarray(getattr(skimage.data, picture)()).convert("RGB").reduce(2)
    frames = hard_cases.rippled(np.array(still), period)
    auto, off = (list(sepconv_lab.interpolate_frames(frames, grain=each)) for each in ("auto", "off"))
    assert np.array_equal(auto, off)


@pytest.mark.parametrize("period", [20, 35, 60])
def test_nor_does_rippling_texture_that_leaves_detail_over_in_every_square(period):
    texture = Image.fromarray(skimage.data.grass()).convert("RGB")
    first, last = (to_floats(frame).numpy() for frame in hard_cases.rippled(np.array(texture), period))
    made = blend(first, last)
    assert np.array_equal(with_grain(made, first, last, Fraction(1, 2)), made)
    assert not is_grainy(first, last)
