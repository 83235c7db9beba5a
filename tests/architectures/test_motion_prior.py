"""The motion prior, on motion that is known exactly."""

import copy
import dataclasses
import itertools
import random
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from helpers import lively, loss_of, read_json, texture, tiny_model

from sepconv_lab import InputError
from sepconv_lab.data.synthetic import synthetic_data
from sepconv_lab.data.triplets import to_floats
from sepconv_lab.inference import devices
from sepconv_lab.inference.ensemble import Ensemble
from sepconv_lab.motion.alignment import AlignedCrops, Alignment, MotionFeatures, mix
from sepconv_lab.motion.candidates import CANDIDATES, Motion
from sepconv_lab.motion.estimators import patches
from sepconv_lab.motion.flow import Flow
from sepconv_lab.nn.batch import Batch
from sepconv_lab.techniques.contextual import Contextual
from sepconv_lab.training.losses import log_mse
from sepconv_lab.training.module import SepConvModule
from sepconv_lab.training.stream import crop_stream

FULL = {"delayed_padding": True, "input_norm": True, "network": True, "kernel_norm": True, "motion_prior": True}


def waves(times, velocity, height=48, width=64):
    """[time, 1, 3, H, W]: a sum of sines that slides, and so is exact at every time and place."""
    generator = torch.Generator().manual_seed(0)
    frequency = torch.randn(2, 40, 1, 1, 1, generator=generator) * torch.logspace(-1.3, -0.3, 40).view(-1, 1, 1, 1)
    phase = 7 * torch.rand(40, 3, 1, 1, generator=generator)
    y, x = torch.arange(height)[:, None], torch.arange(width)
    angles = (frequency[0] * (x - t * velocity[0]) + frequency[1] * (y - t * velocity[1]) + phase for t in times)
    return torch.stack([0.5 + 0.025 * each.sin().sum(0) for each in angles])[:, None]


def oracle(velocity):
    def estimate(source, _target):
        flows = torch.tensor([velocity, [-each for each in velocity]])
        return flows[:, :, None, None].expand(-1, -1, *source.shape[2:])

    return estimate


def psnr(found, truth):
    return -10 * (found - truth).square().mean().log10()


@pytest.mark.parametrize("t", [0.1, 1 / 3, 0.5, 0.8])
def test_known_motion_gives_the_frame_at_t(t):
    first, truth, last = waves([0, t, 1], (13.3, 0))
    assert psnr(Flow(oracle((13.3, 0)))(first, last, t), truth) > 45
    assert psnr(torch.lerp(first, last, t), truth) < 35  # The scene is not one that blending gets right.


def test_what_leaves_the_frame_gets_no_weight():
    """Even when all logits is in the frame that no longer shows it."""
    first, truth, last = waves([0, 0.5, 1], (20.0, 0))
    alignment = Alignment.at(Motion(first, last, oracle((20.0, 0))), 0.5)
    logits = torch.full((1, 2, CANDIDATES, 24, 32), -50.0)
    logits[:, 0, 0], logits[:, 1, 0] = 0, -5
    frames, shares = mix(logits, alignment.warp)
    assert shares[0, 0, 0, :, :10].max() < 1e-4 < 0.99 < shares[0, 0, 0, :, 10:].min()
    assert psnr((frames * shares).sum(1)[..., :10], truth[..., :10]) > 45


def test_with_all_belief_outside_both_frames_they_are_blended():
    first, last = waves([0, 1], (5, 2))
    logits = torch.zeros(1, 2, CANDIDATES, 24, 32)
    logits[:, :, 0] = 200
    frames, shares = mix(logits, Alignment.at(Motion(first, last, oracle((64.0, 64))), 0.5).warp)
    corner = ..., slice(32, 48), slice(0, 16)
    torch.testing.assert_close((frames * shares).sum(1)[corner], ((first + last) / 2)[corner], atol=1e-4, rtol=0)


def cue_statistics():
    """Of a scene whose top and bottom slide past each other."""
    halves = [((7.3, 1.9), slice(0, 24)), ((-4.7, 0.6), slice(24, 48))]
    first, last = torch.cat([waves([0, 1], velocity)[..., rows, :] for velocity, rows in halves], 3)
    flows = torch.cat([oracle(velocity)(first, last)[:, :, rows] for velocity, rows in halves], 2)
    inputs = Alignment.at(Motion(first, last, lambda *_: flows), 0.3).inputs()
    maps = torch.cat([inputs.features[0], inputs.logits.flatten(0, 2)]).flatten(1)
    return torch.stack([maps.mean(1), maps.std(1)])


def test_the_features_are_those_that_checkpoints_were_trained_on():
    recorded = torch.tensor(read_json(Path(__file__).parents[1] / "fixtures/cues.json"))
    torch.testing.assert_close(cue_statistics(), recorded, atol=5e-3, rtol=0)


def test_padding_keeps_the_hint_and_the_features_over_their_pixels():
    frames, found = waves([0, 1], (5, 2)), []
    for delayed in (True, False):
        torch.manual_seed(0)
        model = lively(tiny_model(**FULL | {"delayed_padding": delayed, "input_norm": False, "kernel_size": 9}))
        model.prior.beliefs.weight.data.normal_()
        # With no convolution to reach across the border, padding can change nothing.
        model.network.features = lambda first, _, hint: hint + F.avg_pool2d(first[:, :1], 2)
        found.append(model(*frames, 0.3))
    torch.testing.assert_close(*found)


def test_the_estimator_follows_motion_far_past_any_kernel():
    wide = to_floats(texture(0, 140, 280))[None]
    first, truth, last = (wide[..., 2 * n : 2 * n + 128, 24 - 6 * n : 280 - 6 * n] for n in (0, 1, 4))
    assert (patches(first, last).flatten(2).median(2).values - torch.tensor([24, -8])).abs().max() < 0.1
    assert psnr(Flow()(first, last, 0.25), truth) > 35


def test_the_ends_are_the_frames():
    first, last = waves([0, 1], (5, 2))
    model = tiny_model(**FULL)
    assert min(psnr(model(first, last, 0), first), psnr(model(first, last, 1), last)) > 40


def test_a_new_model_is_close_to_flow():
    first, last = waves([0, 1], (5, 2))
    assert 0 < (tiny_model(**FULL)(first, last, 0.3) - Flow()(first, last, 0.3)).abs().mean() < 2e-3


def test_each_pair_has_its_own_time_and_no_batch_mate_matters():
    model, frames = lively(tiny_model(**FULL)), torch.cat([waves([0, 1], (5, 2)), waves([0, 1], (-3, 0))], 1)
    both = model(*frames, torch.tensor([0.2, 0.7]))
    torch.testing.assert_close(both, torch.cat([model(*frames[:, :1], 0.2), model.between(*frames[:, 1:])(0.7)]))


def test_an_ensemble_reverses_time_with_the_frames():
    first, truth, last = waves([0, 0.2, 1], (6, 0))
    assert psnr(Ensemble(16).predict(Flow(), first, last, 0.2), truth) > 40


@pytest.mark.parametrize("seed", range(10))
def test_any_size_and_strips_change_nothing(seed, monkeypatch):
    draw = random.Random(seed)
    model = lively(tiny_model(**FULL | {"network": seed % 2 == 0, "delayed_padding": seed % 4 < 2, "kernel_size": 7}))
    height, width = [(1, 1), (1, 400), (300, 2), (17, 31), (70, 66)][seed % 5]
    frames = torch.rand(2, 1, 3, height, width)
    whole = model(*frames, 0.4)
    monkeypatch.setattr("sepconv_lab.motion.sampling._STRIP_CELLS", 64)
    model.requires_grad_(False).strip_rows = draw.choice([1, 5, 32])
    assert whole.shape == frames[0].shape
    for backend in ("cpu", "reference"):  # The second works in strips, as a GPU does.
        model.backend = backend
        assert (model(*frames, 0.4) - whole).abs().max() < 1e-4


def test_a_crop_is_aligned_from_the_whole_frames():
    alignment = Alignment.at(Motion(*waves([0, 1], (20.0, 4)), oracle((20.0, 4))), 0.3)
    expected = alignment.warp()[..., 8:23, 30:41]
    torch.testing.assert_close(alignment.crop(8, 30, 15, 11).warp(), expected, atol=1e-4, rtol=0)


def test_alpha_moves_with_the_colours():
    frames, model = waves([0, 1], (5, 2)), lively(tiny_model(**FULL))
    found = model(*torch.cat([frames, frames[:, :, :1]], 2), 0.3)
    torch.testing.assert_close(found[:, :3], model(*frames, 0.3))
    torch.testing.assert_close(found[:, 3], found[:, 0])


def test_other_precisions_stay_close():
    model, frames = lively(tiny_model(**FULL)), waves([0, 1], (5, 2))
    with devices.inference(torch.device("cpu"), "bfloat16"):
        found = model(*frames)
    assert found.dtype == torch.float32
    assert 0 < (found - model(*frames)).abs().max() < 0.01
    assert model(*frames.double()).dtype == torch.float64


@pytest.fixture(scope="module")
def batch():
    return crop_stream(tiny_model(**FULL), synthetic_data(12).train, 14, 0)[range(2)]


def test_training_sees_what_inference_does():
    """The one weighs stored warps in torch, and the other sums them as it samples."""
    model, frames = lively(tiny_model(**FULL)).requires_grad_(False), waves([0, 1], (5.3, 2), 47, 63)
    alignment = Alignment.at(Motion(*frames, patches), 0.3)
    crops = Batch(*frames, 0.3, motion=AlignedCrops(alignment.inputs(), alignment.warp()))
    torch.testing.assert_close(model.forward_batch(crops).prediction, model(*frames, 0.3))


def test_it_learns_in_every_mix_of_the_other_techniques(batch, vgg_file):
    contextual = Contextual(0.1, vgg_file)
    for *flags, uses_context in itertools.product([False, True], repeat=5):
        model = lively(tiny_model(**dict(zip(FULL, [*flags, True], strict=True))))
        loss_of(SepConvModule(model, [contextual] * uses_context), batch).backward()
        assert all(each.grad is not None and each.grad.isfinite().all() for each in model.parameters()), flags
        assert model.prior.cues.weight.grad.any(), flags


def test_every_gradient_matches_float64(batch):
    model = lively(tiny_model(**FULL))
    batch = dataclasses.replace(
        batch, truth=1 - batch.truth
    )  # A residual near zero would be mostly float32's rounding.
    exact = copy.deepcopy(model).double()
    exact.backend = "reference"
    inputs = MotionFeatures(*(maps.double() for maps in batch.motion.inputs))
    doubled = Batch.of_triplets(batch.triplets.double())
    doubled.motion = AlignedCrops(inputs, batch.motion.warped.double())
    for each, crops in ((model, batch), (exact, doubled)):
        loss_of(SepConvModule(each, loss=log_mse), crops).backward()
    for (name, ours), theirs in zip(model.named_parameters(), exact.parameters(), strict=True):
        assert (ours.grad - theirs.grad).abs().max() <= 2e-3 * theirs.grad.abs().max(), name


def test_log_mse_follows_psnr_while_errors_are_large():
    truth = torch.zeros(1, 3, 4, 4)
    tenfold = log_mse(truth + 10**0.5, truth) - log_mse(truth + 1, truth)
    assert (float(log_mse(truth, truth)), float(tenfold)) == pytest.approx((0, 0.005 * 2.3026), rel=1e-3)


@pytest.mark.parametrize(
    ("settings", "t", "message"),
    [
        (FULL, 1.5, "from 0 to 1, not 1.5"),
        (FULL, float("nan"), "from 0 to 1, not nan"),
        (FULL, torch.rand(3), "one for each of 1 pairs"),
        ({}, 0.25, "only the midpoint"),
    ],
)
def test_bad_times_are_named(settings, t, message):
    with pytest.raises(InputError, match=message):
        tiny_model(**settings)(*torch.rand(2, 1, 3, 8, 8), t)


def test_a_faulty_estimator_is_named_or_contained():
    frames = torch.rand(2, 1, 3, 8, 12)
    with pytest.raises(InputError, match=r"shape \(2, 2, 8, 12\), not \(2, 8, 12, 2\)"):
        Flow(lambda *_: torch.zeros(2, 8, 12, 2))(*frames)
    for wild in (float("nan"), float("inf"), -1e9):
        assert Flow(lambda source, _, wild=wild: torch.full_like(source[:, :2], wild))(*frames).isfinite().all()
