"""Both routes of the 1x1 convolutions, against torch's own convolution in float64."""

import dataclasses
import random

import pytest
import torch
import torch.nn.functional as F

from sepconv_lab.ops.compiler import runtime
from sepconv_lab.ops.pointwise import from_features, from_planes


def convolved(inputs, weight, bias=None):
    return F.conv2d(inputs.double(), weight.double()[..., None, None], None if bias is None else bias.double())


@pytest.mark.parametrize("seed", range(8))
def test_they_match_a_convolution(seed, monkeypatch):
    if seed % 4 == 3:  # Narrower vectors.
        host = runtime.host_processor()
        narrow = dataclasses.replace(host, features=host.features.replace("+avx512", "-avx512"))
        monkeypatch.setattr(runtime, "host_processor", lambda: narrow)
    draw, launches, run = random.Random(seed), [], runtime.run
    monkeypatch.setattr(runtime, "run", lambda *arguments: launches.append(run(*arguments)))
    size, width, learns = (draw.choice([4, 7, 50]), draw.choice([8, 9, 45])), draw.choice([16, 21]), seed % 4 == 2
    planes = [torch.randn(2, channels, size[0], size[1] + 1)[..., 1:] for channels in (17, 3)]
    weight, bias = torch.randn(width, 20, requires_grad=learns), torch.randn(width)
    joined, onto, slope = torch.cat(planes, 1), torch.randn(2, width, *size), torch.tensor([0.3])
    activated = convolved(F.prelu(joined, slope), weight, bias)
    for found, expected in [
        (from_planes(planes, weight, bias), convolved(joined, weight, bias)),
        (from_planes(planes, weight, onto), convolved(joined, weight) + onto),
        (from_features(joined, slope, weight, bias, as_planes=True), activated),
        (from_features(joined, slope, weight, bias, as_planes=False), activated),
    ]:
        torch.testing.assert_close(found.double(), expected, atol=1e-5, rtol=0)
    assert len(launches) == (0 if learns else 4)


def test_weights_that_do_not_fit_are_refused():
    with pytest.raises(RuntimeError, match="do not take"):
        from_planes([torch.rand(1, 5, 8, 8)], torch.rand(16, 6), torch.rand(16))
