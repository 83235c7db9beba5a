import pytest
import torch
import torch.nn.functional as F

from sepconv_lab.ops.compiler import runtime
from sepconv_lab.ops.compiler.processor import Processor
from sepconv_lab.ops.winograd import conv3x3


@pytest.mark.parametrize(
    ("shape", "slope", "features"),
    [
        ((1, 16, 15, 1, 1), None, None),
        ((3, 6, 8, 18, 23), 0.0, None),
        ((2, 32, 51, 13, 30), -0.3, None),
        ((1, 64, 128, 21, 7), None, None),
        ((2, 15, 20, 13, 30), 0.25, "+avx,+avx2,+fma"),
        ((2, 7, 9, 5, 6), 0.25, "+sse2"),
    ],
)
def test_the_result_and_every_gradient_match_float64(monkeypatch, threads, shape, slope, features):
    if features:
        if not (host := runtime.host_processor()).has("avx2"):
            pytest.skip("needs an x86 processor with AVX2")
        monkeypatch.setattr(runtime, "host_processor", lambda: Processor(host.triple, "x86-64", features))
    threads(2)
    batch, inputs, outputs, height, width = shape
    x = torch.randn(batch, height + 2, width + 1, inputs).permute(0, 3, 1, 2)[:, :, 1:-1, 1:]
    x[:, 0] = 0  # Where an activation's gradient has a choice to make.
    ours = [
        x,
        torch.randn(outputs, inputs, 3, 3),
        torch.randn(outputs),
        *([] if slope is None else [torch.tensor([slope])]),
    ]
    exact = [each.requires_grad_().detach().double().requires_grad_() for each in ours]
    expected = F.conv2d(exact[0] if slope is None else F.prelu(exact[0], exact[3]), *exact[1:3], padding=1)
    found, grad = conv3x3(*ours), torch.randn(expected.shape)
    results = [found, *torch.autograd.grad(found, ours, grad)]
    for result, wanted in zip(results, [expected, *torch.autograd.grad(expected, exact, grad.double())], strict=True):
        assert (result - wanted).abs().max() < 2e-5 * wanted.abs().max()
    with torch.no_grad():
        assert torch.equal(conv3x3(*ours), found)
