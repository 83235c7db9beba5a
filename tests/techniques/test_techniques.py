"""Each technique's defining property."""

import itertools

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import lively, loss_of, tiny_model, vgg_state

from sepconv_lab.inference.ensemble import Ensemble
from sepconv_lab.ops import sepconv
from sepconv_lab.techniques.contextual import Contextual
from sepconv_lab.techniques.input_norm import InputNorm
from sepconv_lab.training import Schedule, SepConvModule


@pytest.mark.parametrize(
    ("network", "delayed", "seen"),
    [(False, False, (64, 96)), (False, True, (32, 64)), (True, False, (36, 66)), (True, True, (32, 62))],
)
def test_the_size_that_the_network_sees(monkeypatch, network, delayed, seen):
    model, sizes = tiny_model(network=network, delayed_padding=delayed), []
    features = model.network.features
    monkeypatch.setattr(
        model.network, "features", lambda *frames: sizes.append(frames[0].shape[2:]) or features(*frames)
    )
    assert model(*torch.rand(2, 1, 3, 31, 62)).shape == (1, 3, 31, 62)
    assert sizes == [seen]


@pytest.mark.parametrize("input_norm", [False, True])
def test_input_norm_makes_kernels_blind_to_brightness_and_contrast(input_norm):
    model, frames = lively(tiny_model(network=True, input_norm=input_norm)), torch.rand(2, 1, 3, 12, 14)
    changed = frames * torch.tensor([0.3, 0.5, 0.2])[:, None, None] + 0.4
    difference = (torch.stack(model.kernels(*frames)) - torch.stack(model.kernels(*changed))).abs().max()
    assert difference < 1e-5 if input_norm else difference > 1e-4


@pytest.mark.parametrize(
    ("mode", "axes"),
    [
        ("joint_channel", (0, 3, 4)),
        ("joint_global", (0, 2, 3, 4)),
        ("frame_channel", (3, 4)),
        ("frame_global", (2, 3, 4)),
    ],
)
def test_input_norm_modes(mode, axes):
    frames = (torch.rand(2, 2, 3, 5, 6) * torch.rand(2, 2, 3, 1, 1)).numpy()
    expected = (frames - frames.mean(axes, keepdims=True)) / (frames.std(axes, keepdims=True) + 1e-7)
    np.testing.assert_allclose(torch.stack(InputNorm(mode).prepare(*torch.from_numpy(frames))), expected, atol=1e-5)


@pytest.mark.parametrize("kernel_norm", [False, True])
def test_kernel_norm_preserves_constant_images(kernel_norm):
    frame = torch.full((1, 3, 9, 11), 0.7)
    error = (lively(tiny_model(kernel_norm=kernel_norm))(frame, frame) - frame).abs().max()
    assert error < 1e-6 if kernel_norm else error > 1e-3


def test_pictured_weights_are_those_that_make_the_pixel():
    model, frames = lively(tiny_model(kernel_norm=True)), torch.rand(2, 1, 3, 9, 11)
    weights = model.pixel_weights(*frames, [(4, 6)])[0]
    torch.testing.assert_close(
        (frames[:, 0, :, 2:7, 4:9] * weights[:, None]).sum((0, 2, 3)), model(*frames)[0, :, 4, 6]
    )


def test_the_contextual_loss_filters_the_inputs_features(vgg_file):
    state, model, triplets = vgg_state(""), lively(tiny_model(kernel_norm=True)), torch.rand(2, 3, 3, 10, 12)
    first, truth, last = triplets.unbind(1)

    def with_context(frame):
        x = (frame - torch.tensor([0.485, 0.456, 0.406])[:, None, None]) / torch.tensor([0.229, 0.224, 0.225])[
            :, None, None
        ]
        for layer in "02":
            x = F.conv2d(x, state[f"{layer}.weight"], state[f"{layer}.bias"], padding=1).relu()
        return torch.cat([frame, 0.1 * x, torch.ones_like(frame[:, :1])], 1)

    kernels = model.kernels(first, last)
    filtered = sum(
        sepconv(F.pad(with_context(frame), [2] * 4, "replicate"), *kernels[n::2], "reference")
        for n, frame in enumerate((first, last))
    )
    papers_norm = (filtered / filtered[:, -1:] - with_context(truth)).abs().sum() / truth.numel()
    perceptual = (with_context(model(first, last)) - with_context(truth)).abs().sum() / truth.numel()
    module = SepConvModule(model, [Contextual(0.1, vgg_file)])
    loss = loss_of(module, triplets)
    torch.testing.assert_close(loss, papers_norm)
    assert abs(loss - perceptual) > 0.01
    loss.backward()
    assert all(parameter.grad is None for parameter in module.for_training.parameters())


@pytest.mark.parametrize(
    "flags", list(itertools.product([False, True], repeat=6)), ids=lambda flags: "".join(map(str, map(int, flags)))
)
def test_every_mix_takes_a_finite_step(flags, vgg_file):
    model = tiny_model(**dict(zip(("delayed_padding", "input_norm", "network", "kernel_norm"), flags, strict=False)))
    module = SepConvModule(model, [Contextual(0.1, vgg_file)] * flags[4], schedule=Schedule(steps=1))
    batch = torch.cat(
        [torch.rand(1, 3, 3, 10, 10), *(torch.full((1, 3, 3, 10, 10), level) for level in (0.0, 0.3, 1.0))]
    )
    before, optimizer = model.network.head_outputs[0].weight.clone(), module.configure_optimizers()["optimizer"]
    loss_of(module, batch).backward()
    optimizer.step()
    assert all(parameter.isfinite().all() and parameter.grad.isfinite().all() for parameter in model.parameters())
    assert not torch.equal(before, model.network.head_outputs[0].weight)
    assert Ensemble(8 if flags[5] else 1).predict(model, batch[:1, 0], batch[:1, 2]).isfinite().all()


@pytest.mark.parametrize("mode", ["joint_channel", "joint_global", "frame_channel", "frame_global"])
@pytest.mark.parametrize("window", [4, 7, 100])
def test_a_window_gives_each_pixel_the_statistics_of_the_crop_around_it(mode, window):
    frames = torch.rand(2, 2, 3, 9, 12) * torch.rand(2, 2, 3, 1, 1)
    found, reach = torch.stack(InputNorm(mode, window).prepare(*frames)), window // 2
    for y, x in itertools.product(range(9), range(12)):
        top, left = max(y - reach, 0), max(x - reach, 0)
        crop = frames[..., top : y + reach + 1, left : x + reach + 1].double()
        expected = torch.stack(InputNorm(mode).prepare(*crop))[..., y - top, x - left]
        torch.testing.assert_close(found[..., y, x], expected.float(), atol=1e-3, rtol=0)


def test_a_window_leaves_flat_parts_flat():
    frames = torch.rand(2, 1, 3, 40, 20)
    frames[..., :20, :] = 0
    assert torch.stack(InputNorm(window=8).prepare(*frames))[..., :16, :].abs().max() < 1e-3


@pytest.mark.parametrize("improved", [False, True])
def test_normalised_kernels_that_have_outgrown_float16_give_the_same_frame(improved):
    model = lively(tiny_model(kernel_norm=True, network=improved)).eval()
    frames = torch.rand(2, 1, 3, 32, 32)
    with torch.no_grad():
        for layer in model.network.head_outputs:
            layer.weight *= 1e6
            layer.bias *= 1e6
        assert max(kernel.abs().max() for kernel in model.kernels(*frames)) > torch.finfo(torch.float16).max
        with torch.autocast("cpu", torch.float16):
            in_half = model(*frames)
        torch.testing.assert_close(in_half, model(*frames))
