"""The CPU's kernel for the motion prior's residuals, against torch's enlargement and the plain operator in float64."""

import random

import pytest
import torch
import torch.nn.functional as F
from helpers import lively, tiny_model

from sepconv_lab.motion.cpu import cell_filter
from sepconv_lab.ops import synthesize
from sepconv_lab.ops.compiler import runtime
from sepconv_lab.ops.compiler.processor import Processor


def in_float64(frames, taps, shares, normalize):
    height, width = frames[0].shape[2:]
    kernels = F.interpolate(taps.double(), scale_factor=2, mode="bilinear")[..., :height, :width].chunk(4, 1)
    verticals = [kernels[n] * shares[:, n, None] for n in range(2)]
    return synthesize(
        [each.double() for each in frames], verticals, kernels[2:], normalize=normalize, backend="reference"
    )


@pytest.mark.parametrize("features", [None, "+avx,+avx2,+fma", "+sse2"])
@pytest.mark.parametrize("seed", range(5))
def test_it_matches_float64(seed, features, monkeypatch):
    host, draw = runtime.host_processor(), random.Random(seed)
    if features and not host.has("avx2"):
        pytest.skip("needs an x86 processor with AVX2")
    if features:
        monkeypatch.setattr(runtime, "host_processor", lambda: Processor(host.triple, "x86-64", features))
    size, normalize = (5, 7, 7, 9, 15)[seed], seed % 2 == 0
    for height, width in [(1, 1), (2, 16), (7, 33), (draw.randrange(3, 30), draw.randrange(3, 50))]:
        frames = list(torch.rand(2, 2, 3 + seed // 3, height, width))
        taps = torch.rand(2, 4 * size, (height + 1) // 2, (width + 1) // 2) * 2 / size
        shares = torch.rand(2, 2, height, width).softmax(1)
        assert cell_filter.suits(frames[0], taps)
        found = cell_filter.synthesize(frames, taps, shares, normalize, kahan=seed < 3)
        torch.testing.assert_close(found.double(), in_float64(frames, taps, shares, normalize), atol=2e-6, rtol=0)


@pytest.mark.parametrize("tap", [0.0, 0.01, -0.5])
def test_only_a_kernel_sum_near_zero_is_not_divided_by(tap):
    frames, shares = list(torch.rand(2, 1, 3, 4, 6)), torch.full((1, 2, 4, 6), 0.5)
    taps = torch.cat([torch.full((1, 14, 2, 3), each) for each in (tap, 0.01)], 1)
    found = cell_filter.synthesize(frames, taps, shares, normalize=True, kahan=True)
    torch.testing.assert_close(found.double(), in_float64(frames, taps, shares, True), atol=2e-6, rtol=0)


@pytest.mark.parametrize(
    ("settings", "channels", "used"),
    [({}, 3, True), ({"kernel_norm": True}, 4, True), ({}, 5, False), ({"kernel_size": 3}, 3, False)],
)
def test_a_model_gives_the_same_frame_with_it(settings, channels, used, monkeypatch):
    calls, original = [], cell_filter.synthesize
    monkeypatch.setattr(cell_filter, "synthesize", lambda *arguments: calls.append(1) or original(*arguments))
    model = lively(tiny_model(**{"motion_prior": True, "network": True, "kernel_size": 7} | settings))
    frames = torch.rand(2, 2, channels, 21, 35)
    learning = model(*frames, 0.3)
    assert learning.requires_grad
    with torch.no_grad():
        torch.testing.assert_close(model(*frames, 0.3), learning, atol=1e-5, rtol=1e-5)
        model.backend = "reference"
        model(*frames, 0.3)
    assert len(calls) == used
