"""The Triton kernels of deformable sampling and splatting, against their definitions in float64."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from sepconv_lab.ops import triton_guard
from sepconv_lab.ops.deformable import RULES, deform, reference
from sepconv_lab.ops.splat import splat

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


pytestmark = pytest.mark.usefixtures("triton_launches")


def assert_matches(function, truth, tensors):
    ours, doubles = ([each.to(*how).requires_grad_() for each in tensors] for how in ([DEVICE], [torch.float64]))
    out, expected = function(*ours), truth(*doubles)
    grad = torch.randn(out.shape)
    found = out, *torch.autograd.grad(out, ours, grad.to(DEVICE))
    for mine, wanted in zip(found, (expected, *torch.autograd.grad(expected, doubles, grad.double())), strict=True):
        assert (mine.cpu() - wanted).abs().max() < 2e-5 * wanted.abs().max()


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("channels", "width", "layout"), [(3, 67, torch.channels_last), (6, 5, torch.contiguous_format)]
)
def test_deformable_sampling(rule, channels, width, layout):
    tensors = [torch.randn(2, channels, 4, width + 2), *(3 * torch.randn(3, 2, 4, 1 + (width < 9), width))]
    tensors = [each.contiguous(memory_format=layout) for each in tensors]
    window = rule, 2, -1, -2
    assert_matches(lambda *x: deform(*x, *window), lambda *x: reference.forward(*x, *window), tensors)


@pytest.mark.parametrize(("channels", "width"), [(1, 67), (6, 5)])
def test_splatting(channels, width):
    image, flow = (
        torch.randn(2, 4, width, channels).permute(0, 3, 1, 2),
        (128 * torch.randn(2, 2, 4, width)).round() / 64,
    )
    flow[0, 0, 0, :4] = torch.tensor([torch.nan, torch.inf, -1e30, 1e10])
    assert_matches(splat, splat, [image, flow])


def test_offsets_that_are_not_finite_read_inside_the_image():
    image, taps = torch.rand(1, 3, 2, 4), torch.rand(3, 1, 4, 2, 4)
    taps[1:, 0, 0, 0] = torch.tensor([torch.nan, torch.inf, -torch.inf, 1e30])
    found = deform(image.to(DEVICE), *taps.to(DEVICE)).cpu()
    torch.testing.assert_close(found, reference.forward(image, *taps, "bilinear", 1, 0, 0), equal_nan=True)


def test_adacofs_operator_takes_few_calls(triton_launches, monkeypatch):
    from sepconv_lab.ops.deformable import _run

    class Count(TorchDispatchMode):
        calls = 0

        def __torch_dispatch__(self, function, types, arguments, options=None):
            self.calls += 1
            return function(*arguments, **options or {})

    image, *taps = (torch.rand(1, depth, 2, 8, device=DEVICE) for depth in (3, 25, 25, 25))

    def step():
        for _frame in range(2):
            _run(
                "tap_gradients", _run("forward", image, *taps, "truncated", 1, 0, 0), image, *taps, "truncated", 1, 0, 0
            )

    monkeypatch.setattr(triton_guard, "check_once", lambda *_: None)  # Only the first step has it.
    monkeypatch.setattr("sepconv_lab.ops.triton_common.launch", lambda kernel, *_, **__: triton_launches.append(kernel))
    with Count() as count:
        step()
    assert len(triton_launches) == 4
    assert count.calls + len(triton_launches) < 50
