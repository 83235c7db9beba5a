"""`crisp`, and `swift` which builds on it: curved paths, what stands still, and strips."""

import numpy as np
import pytest
import torch
from helpers import texture
from PIL import Image, ImageDraw, ImageFont

import sepconv_lab
from sepconv_lab.architectures.crisp.paths import Paths
from sepconv_lab.data.synthetic.broadcast import broadcast_data
from sepconv_lab.data.triplets import to_floats
from sepconv_lab.inference.ensemble import Ensemble
from sepconv_lab.nn.neighbours import Neighbours, PairFlows
from sepconv_lab.training.losses import sharp_psnr


@pytest.fixture(scope="module", params=["crisp", "swift"])
def model(request):
    return sepconv_lab.load(request.param)


def psnr(found, truth):
    return -10 * (found - truth).square().mean().log10().item()


def panned(*lefts, seed=0, height=96, width=160):
    wide = to_floats(texture(seed, height, width + max(lefts)))[None]
    return [wide[..., left : left + width] for left in lefts]


def pair_flow(travel):
    return torch.tensor([[travel, 0.0], [-travel, 0.0]]).view(1, 2, 2, 1, 1).expand(-1, -1, -1, 12, 16)


@pytest.mark.parametrize("seed", range(6))
def test_paths_follow_the_polynomial_through_four_places(seed):
    draw = np.random.default_rng(seed)
    spans, t = tuple(draw.uniform(0.5, 2, 2)), draw.random()
    times = np.array([-spans[0], 0, 1, 1 + spans[1]])
    places = 30 * times + draw.normal(0, 0.7, 4)
    before, own, after = map(pair_flow, np.diff(places).astype(np.float32))
    expected = np.polyval(np.polyfit(times, places, 3), t) - np.interp(t, times, places)
    found = Paths(PairFlows(own, before, after, spans)).path_offsets(torch.tensor([t], dtype=torch.float32))
    torch.testing.assert_close(found, pair_flow(float(expected))[:, :1].expand_as(found), rtol=0.01, atol=1e-3)


def test_a_repeated_or_unmatched_neighbour_bends_nothing():
    lost = pair_flow(9.0).abs()  # Its way back does not return.
    for neighbour in (pair_flow(0.0), lost):
        assert Paths(PairFlows(pair_flow(16.0), neighbour)).path_offsets(torch.tensor([0.5])).abs().max() < 0.1
    assert Paths(PairFlows(pair_flow(16.0), pair_flow(8.0))).path_offsets(torch.tensor([0.5])).abs().max() > 0.4


@pytest.mark.parametrize("members", [1, 4])
def test_neighbours_place_an_accelerating_pan(model, members):
    before, first, truth, last, after = panned(0, 8, 15, 24, 48)  # 8 + 12 t + 4 t^2
    ensemble = Ensemble(members)
    alone = psnr(ensemble.predict(model, first, last), truth)
    assert psnr(ensemble.predict(model, first, last, None, Neighbours(before, after)), truth) > max(alone + 10, 40)
    for around in (Neighbours(before), Neighbours(after=after)):
        assert psnr(ensemble.predict(model, first, last, None, around), truth) > alone + 3


def test_unrelated_neighbours_cost_little(model):
    first, truth, last = panned(0, 4, 8)
    (other,) = panned(0, seed=5)
    assert psnr(model(first, last, before=other, after=other.flip(3)), truth) > 35


@pytest.mark.parametrize("speed", [4, 12, 32])
def test_text_and_lines_stay_still_over_a_pan(model, speed):
    mask = Image.new("1", (256, 128))
    draw = ImageDraw.Draw(mask)
    draw.text((40, 90), "Nothing here moves 3:1", 1, ImageFont.load_default(17))
    draw.line([128, 20, 128, 70], 1)
    draw.line([100, 45, 156, 45], 1)
    mask = torch.from_numpy(np.array(mask))
    first, truth, last = (each.masked_fill(mask, 1) for each in panned(0, speed // 2, speed, height=128, width=256))
    assert psnr(model(first, last)[..., mask], truth[..., mask]) > 30


def test_letterbox_edges_stay_black(model):
    frames = [each.mT.clone() for each in panned(0, 6, 12)]
    for frame in frames:
        frame[:, :, :21] = frame[:, :, -21:] = 0
    made = model(frames[0], frames[2])
    assert made[:, :, :21].abs().mean() < 1 / 255 and made[:, :, 18:21].abs().mean() < 2 / 255
    assert psnr(made, frames[1]) > 35


def test_strips_join_without_seams(monkeypatch):
    model = sepconv_lab.load("crisp")
    before, first, last, after = panned(0, 5, 12, 21, height=300, width=64)
    whole = model(first, last, 0.3, before, after)
    monkeypatch.setattr("sepconv_lab.architectures.crisp.model._WHOLE_PIXELS", 1000)
    assert 0 < (model(first, last, 0.3, before, after) - whole).abs().max() < 1 / 255


@pytest.mark.parametrize("shape", [(1, 3, 1, 1), (2, 3, 5, 37), (1, 4, 33, 18), (0, 3, 8, 8)])
def test_any_shape_and_the_same_on_every_route(model, shape):
    frames = torch.rand(4, *shape)
    made = model(frames[1], frames[2], 0.25, frames[0], frames[3])
    assert made.shape == shape and made.isfinite().all()
    learning = sepconv_lab.load(model.name, backend="reference").requires_grad_()
    assert (
        (learning(frames[1], frames[2], 0.25, frames[0], frames[3]) - made).abs() > 1e-3
    ).sum() <= made.numel() / 100


def test_what_does_not_fit_is_refused(model):
    frame = torch.rand(1, 3, 16, 16)
    with pytest.raises(sepconv_lab.InputError, match="differ in shape"):
        model(frame, frame, before=frame[..., 1:])
    with pytest.raises(sepconv_lab.InputError, match="spans"):
        model(frame, frame, before=frame, spans=(0, 1))


@pytest.mark.parametrize("delayed", [True, False])
def test_load_takes_delayed_padding_as_it_did(model, delayed):
    first, last = panned(0, 4)
    assert torch.equal(sepconv_lab.load(model.name, delayed_padding=delayed)(first, last), model(first, last))


def test_its_scenes_are_a_function_of_the_seed():
    scenes = broadcast_data(40, railings=0.4, fast_objects=0.5).train
    first, again, other = (
        scenes.crops(range(12), [np.random.default_rng([seed, n]) for n in range(12)], 48) for seed in (0, 0, 1)
    )
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_its_loss_prefers_misplaced_detail_to_none():
    truth = 0.5 + 0.1 * torch.randn(4, 3, 32, 32).mean(1, keepdim=True).expand(-1, 3, -1, -1)
    shifted, flat = torch.lerp(truth.roll(1, 3), torch.tensor(0.5), 0.7), torch.full_like(truth, 0.5)
    assert sharp_psnr(flat, truth, 0) < sharp_psnr(shifted, truth, 0)
    assert sharp_psnr(flat, truth) > sharp_psnr(shifted, truth) > sharp_psnr(truth, truth) == 0
