import pytest
import torch
import torch.nn.functional as F

from sepconv_lab.ops.upsample import Axis, Upsample


@pytest.mark.parametrize("align_corners", [False, True])
@pytest.mark.parametrize("size", [(3, 4), (7, 24), (33, 5), (130, 3)])
def test_it_and_its_gradient_match_float64(size, align_corners):
    features = torch.randn(2, 19, *size, requires_grad=True)
    exact = features.detach().double().requires_grad_()
    found = Upsample.apply(features, *(Axis(n, align_corners, range(n), range(2 * n)) for n in size))
    expected = F.interpolate(exact, scale_factor=2, mode="bilinear", align_corners=align_corners)
    grad = torch.randn_like(found)
    found.backward(grad)
    expected.backward(grad.double())
    for ours, theirs in ((found, expected), (features.grad, exact.grad)):
        assert (ours - theirs).abs().max() < 2e-5 * theirs.abs().max()
