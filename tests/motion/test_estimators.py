"""The built-in motion estimator, on motion that is known exactly, and beside OpenCV's."""

import random

import cv2
import numpy as np
import pytest
import torch
from helpers import texture
from scipy import ndimage

from sepconv_lab.data.triplets import to_floats
from sepconv_lab.motion.estimators import patches


def errors(first, last, truth):
    found = patches(to_floats(first)[None], to_floats(last)[None])[0].permute(1, 2, 0).numpy()
    return np.linalg.norm(found - truth, axis=2)


@pytest.mark.parametrize("seed", range(6))
def test_a_pan_is_found_to_a_fraction_of_a_pixel(seed):
    x, y = np.random.default_rng(seed).uniform(-1, 1, 2) * (28, 12)
    picture = texture(seed, 200, 320)
    moved = ndimage.shift(picture.astype(float), (y, x, 0)).round().clip(0, 255).astype(np.uint8)
    found = errors(picture[30:-30, 40:-40], moved[30:-30, 40:-40], (x, y))
    assert np.quantile(found[16:-16, 32:-32], 0.9) < 0.15


def test_an_objects_edges_are_as_sharp_as_dis_makes_them():
    frames, truth = [texture(0, 128, 160).copy() for _ in range(2)], np.zeros((128, 160, 2))
    frames[0][40:90, 50:100] = frames[1][44:94, 57:107] = texture(1, 50, 50)
    truth[40:90, 50:100] = 7, 4
    dis = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    dis.setFinestScale(0)
    theirs = np.linalg.norm(
        dis.calc(*(cv2.cvtColor(each, cv2.COLOR_RGB2GRAY) for each in frames), None) - truth, axis=2
    )
    assert errors(*frames, truth).mean() < theirs.mean() < 1


def test_a_still_or_flat_picture_does_not_move():
    for frame in (torch.rand(1, 3, 40, 50), torch.full((1, 3, 40, 50), 0.5)):
        assert not patches(frame, frame).any()


@pytest.mark.parametrize("seed", range(16))
def test_any_size_and_any_values_give_finite_motion(seed):
    draw = random.Random(seed)
    frames = torch.randn(2, 3, 3, *(draw.choice([1, 2, 7, 13, 25, 97, 400]) for _ in range(2)))
    frames[0, 0, :, 0, 0] = draw.choice([float("nan"), float("inf")])
    found = patches(*frames)
    assert found.shape == (3, 2, *frames.shape[3:])
    assert found.isfinite().all()


def test_threads_and_batch_mates_change_nothing():
    frames, threads = torch.rand(2, 3, 3, 60, 70), torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        together = patches(*frames)
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(together[1:2], patches(*frames[:, 1:2]))
