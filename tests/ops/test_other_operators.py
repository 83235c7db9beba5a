"""The other methods' operators against loops over pixels, and under torch's own checks."""

import math
import random
from itertools import product

import pytest
import torch

from sepconv_lab.ops import deformable
from sepconv_lab.ops.correlation import bilateral_correlation, correlation
from sepconv_lab.ops.deformable import RULES, deform, reference
from sepconv_lab.ops.projection import project_flow
from sepconv_lab.ops.splat import soft_splat, splat
from sepconv_lab.ops.warp import sample, warp


def rand(*shape, scale=1.0):
    return scale * torch.randn(shape, dtype=torch.float64)


def strided(tensor):
    """The same values, with no stride as it was."""
    return tensor.transpose(1, 3).repeat_interleave(2, 3).contiguous()[..., ::2].transpose(1, 3)


def by_the_page(image, weights, down, across, rule, dilation, top, left):
    side, out = math.isqrt(weights.shape[1]), torch.zeros(image.shape[1], *weights.shape[2:], dtype=torch.float64)
    for n, y, x in product(*map(range, weights.shape[1:])):
        axes = []
        bases = y + top + dilation * (n // side), x + left + dilation * (n % side)
        for base, offset, size in zip(
            bases, (down[0, n, y, x].item(), across[0, n, y, x].item()), image.shape[2:], strict=True
        ):
            whole = math.trunc(offset) if rule == "truncated" else math.floor(offset)
            factor = 2 if rule == "doubled" and not 0 <= base + offset + side // 2 < size + 2 * (side // 2) - 1 else 1
            shares = factor * (1 - offset + whole), factor * (offset - whole)
            axes.append([(min(max(base + whole + step, 0), size - 1), share) for step, share in enumerate(shares)])
        for (row, p), (column, q) in product(*axes):
            out[:, y, x] += weights[0, n, y, x] * p * q * image[0, :, row, column]
    return out[None]


@pytest.mark.parametrize("rule", RULES)
def test_the_deformable_reference_is_the_definition(rule):
    arguments = (
        rand(1, 2, 5, 6),
        rand(1, 9, 3, 4),
        rand(1, 9, 3, 4, scale=3),
        rand(1, 9, 3, 4, scale=3),
        rule,
        2,
        -1,
        -2,
    )
    torch.testing.assert_close(reference.forward(*arguments), by_the_page(*arguments))


@pytest.mark.parametrize(
    ("seed", "channels", "side"), [(0, 3, 3), (1, 1, 2), (2, 67, 3), (3, 3, 5), (4, 16, 1), (5, 5, 4)]
)
def test_each_deformable_backend_matches_float64_with_every_gradient(seed, channels, side, monkeypatch, threads):
    draw = random.Random(seed)
    threads(draw.choice([1, 2]))
    size, window = (draw.randint(1, 9), draw.randint(1, 40)), (RULES[seed % 3], draw.randint(1, 2), -2, -1)
    tensors = [rand(2, channels, 7, 19), *(rand(2, side**2, *size, scale=scale) for scale in (1, 4, 4))]
    exact = [each.float().double().requires_grad_() for each in tensors]
    grad, expected = rand(2, channels, *size), reference.forward(*exact, *window)
    wanted = [expected, *torch.autograd.grad(expected, exact, grad)]
    for is_compiled in (True, False):
        if not is_compiled:
            monkeypatch.setattr(deformable, "_run", lambda name, *x: getattr(reference, name)(*x))  # As without Triton.
        ours = [strided(each.float()).requires_grad_() for each in tensors]
        found = deform(*ours, *window)
        for one, other in zip([found, *torch.autograd.grad(found, ours, strided(grad.float()))], wanted, strict=True):
            assert (one - other).abs().max() <= 2e-5 * other.abs().max()


def test_wild_offsets_read_only_the_image():
    image, weights = torch.full((1, 3, 4, 5), 0.5), torch.ones(1, 1, 1, 5)
    offsets = torch.tensor([1e30, -1e30, 3e9, float("inf"), float("nan")]).view(1, 1, 1, 5)
    found = deform(image, weights, offsets, offsets)[0, 0, 0]
    assert found[:3].tolist() == [0.5] * 3
    assert found[3:].isnan().all()


def test_splatting_is_the_transpose_of_warping():
    image, other, flow = rand(2, 3, 5, 7), rand(2, 3, 5, 7), rand(2, 2, 5, 7, scale=3)
    torch.testing.assert_close((splat(image, flow) * other).sum(), (image * warp(other, flow)).sum())
    flow[0, 0, 2, 2] = float("nan")
    assert splat(image, flow).isfinite().all()


def test_soft_splatting_keeps_its_small_number():
    one = torch.ones(1, 1, 1, 1)
    assert soft_splat(one, torch.zeros(1, 2, 1, 1), -20 * one).item() == pytest.approx(0.0202, abs=1e-4)


def test_both_cost_volumes_against_their_definitions():
    first, second, motion, t = (
        rand(1, 3, 4, 5),
        rand(1, 3, 4, 5),
        rand(1, 2, 4, 5),
        torch.full((1, 1, 1, 1), 0.3).double(),
    )
    units = [each / (each.square().sum(1, keepdim=True) + 1e-6).sqrt() for each in (first, second)]
    plain, bilateral = correlation(first, second, 2), bilateral_correlation(first, second, motion, t, 2)
    for n, (dy, dx) in enumerate(product(range(-2, 3), repeat=2)):
        step = torch.tensor([dx, dy]).double().view(1, 2, 1, 1).expand_as(motion)
        torch.testing.assert_close(plain[:, n], (first * warp(second, step)).mean(1))
        ends = [
            warp(each, k * (motion + step), "border", 0.999) for each, k in zip(units, (-2 * t, 2 - 2 * t), strict=True)
        ]
        torch.testing.assert_close(bilateral[:, n], (ends[0] * ends[1]).sum(1))


def test_a_projected_pan_is_its_reverse_even_in_the_holes():
    flow = torch.tensor([2.5, -1.0]).view(1, 2, 1, 1).expand(1, 2, 6, 8)
    found, unfilled = (project_flow(flow, torch.rand(1, 1, 6, 8), fills) for fills in (True, False))
    torch.testing.assert_close(found, -flow)
    assert not unfilled[..., :2].any()


CASES = {
    **{f"deform {rule}": (deform, [(2, 4, 5), (4, 3, 2), (4, 3, 2), (4, 3, 2)], (rule, 1, -1, 0)) for rule in RULES},
    "sample": (sample, [(2, 4, 5), (2, 3, 2)], ("zeros", 0.999)),
    "splat": (splat, [(2, 3, 4), (2, 3, 4)], ()),
    "correlation": (correlation, [(2, 3, 4), (2, 3, 4)], (1,)),
    "bilateral_correlation": (bilateral_correlation, [(2, 3, 4), (2, 3, 4), (2, 3, 4), (1, 1, 1)], (1,)),
    "project_flow": (project_flow, [(2, 3, 4), (1, 3, 4)], (True,)),
}


def inputs_of(name, arrange):
    function, shapes, settings = CASES[name]
    tensors = [rand(1, *shape).abs() if shape[0] == 1 else rand(1, *shape) for shape in shapes]
    return function, [arrange(each).requires_grad_() for each in tensors], settings


@pytest.mark.parametrize("arrange", [torch.clone, strided])
@pytest.mark.parametrize("name", CASES)
def test_gradcheck(name, arrange):
    function, tensors, settings = inputs_of(name, arrange)
    assert torch.autograd.gradcheck(lambda *each: function(*each, *settings), tensors, fast_mode=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name not in ("deform bilinear", "deform doubled")])
def test_opcheck_on_strided_inputs(name):
    _, tensors, settings = inputs_of(name, strided)
    results = torch.library.opcheck(getattr(torch.ops.sepconv_lab, name.split()[0]), (*tensors, *settings))
    assert set(results.values()) == {"SUCCESS"}
