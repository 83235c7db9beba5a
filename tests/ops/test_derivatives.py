"""Derivatives past the first, forward mode, `vmap`, and input that is not finite."""

import importlib.util
import runpy
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from helpers import lively, tiny_model

from sepconv_lab.ops import sepconv, synthesize
from sepconv_lab.ops.correlation import bilateral_correlation, correlation
from sepconv_lab.ops.deformable import RULES, deform
from sepconv_lab.ops.projection import project_flow
from sepconv_lab.ops.splat import soft_splat
from sepconv_lab.ops.warp import warp

BACKENDS = ["cpu", "portable", "reference", *["triton"] * bool(importlib.util.find_spec("triton"))]


def stock(first, last, *kernels):
    """Normalised, from stock operators alone."""
    total = weight = 0
    for frame, vertical, horizontal in zip((first, last), kernels[:2], kernels[2:], strict=True):
        windows = F.pad(frame, [1] * 4, "replicate").unfold(2, 3, 1).unfold(3, 3, 1)
        total = total + torch.einsum("bcyxij,biyx,bjyx->bcyx", windows, vertical, horizontal)
        weight = weight + vertical.sum(1, True) * horizontal.sum(1, True)
    return total / weight


def penalty_gradients(function, inputs):
    inputs = [each.detach().requires_grad_() for each in inputs]
    first = torch.autograd.grad(function(*inputs).square().sum(), inputs, create_graph=True)
    return torch.autograd.grad(sum(each.square().sum() for each in first), inputs)


def hessian_times_inputs(function, inputs):
    gradient = torch.func.grad(lambda *x: function(*x).square().sum(), tuple(range(len(inputs))))
    return torch.func.jvp(gradient, inputs, tuple(each.flip(3) for each in inputs))[1]


def tangent(function, inputs):
    return [torch.func.jvp(function, inputs, tuple(each.flip(3) for each in inputs))[1]]


def per_sample_gradients(function, inputs):
    gradient = torch.func.grad(lambda x, *rest: function(x, *rest).square().sum(), (0, 2))
    return torch.vmap(gradient, (1, *[None] * (len(inputs) - 1)))(
        torch.stack([inputs[0], 1 - inputs[0]], 1), *inputs[1:]
    )


def assert_near(found, expected, tolerance=1e-4):
    for ours, exact in zip(found, expected, strict=True):
        assert (ours.cpu() - exact).abs().max() <= tolerance * exact.abs().max()


@pytest.mark.parametrize("derive", [penalty_gradients, hessian_times_inputs, tangent, per_sample_gradients])
@pytest.mark.parametrize("backend", BACKENDS)
def test_the_operators_derivatives_are_those_of_stock_operators(backend, derive):
    inputs = (*torch.rand(2, 1, 2, 3, 4), *torch.rand(4, 1, 3, 3, 4))
    device = "cuda" if backend == "triton" and torch.cuda.is_available() else "cpu"
    found = derive(
        lambda *x: synthesize(x[:2], x[2:4], x[4:], normalize=True, backend=backend),
        tuple(each.to(device) for each in inputs),
    )
    assert_near(found, derive(stock, tuple(each.double() for each in inputs)))


def test_torchs_own_checks_pass():
    inputs = [
        torch.rand(shape, dtype=torch.float64, requires_grad=True) for shape in ((1, 2, 4, 5), *[(1, 3, 2, 3)] * 2)
    ]
    assert torch.autograd.gradcheck(sepconv, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(sepconv, inputs, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("derive", [penalty_gradients, tangent])
@pytest.mark.parametrize("network", [False, True])
def test_so_are_a_whole_models_with_its_compiled_layers(derive, network):
    model, frames = lively(tiny_model(width=8, max_width=16, network=network)), tuple(torch.rand(2, 1, 3, 60, 60))
    found = derive(model, frames)
    # A few of the activations fall on the other side of zero in float32.
    for ours, exact in zip(found, derive(model.double(), tuple(each.double() for each in frames)), strict=True):
        assert (ours - exact).norm() < 1e-3 * exact.norm()


def test_so_are_deformable_samplings():
    inputs = [torch.rand(1, 4, 3, 3, dtype=torch.float64, requires_grad=True) for _ in range(4)]
    assert torch.autograd.gradcheck(deform, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(deform, inputs, fast_mode=True)


OPERATORS = {
    **{f"warp {mode}": (lambda a, b, mode=mode: warp(a, b, mode, 0.5), (3, 2)) for mode in ("zeros", "border")},
    **{f"deform {rule}": (lambda *x, rule=rule: deform(*x, rule), (3, 9, 9, 9)) for rule in RULES},
    **{
        f"synthesize {name}": (
            lambda a, b, c, name=name: synthesize([a], [b], [c], normalize=True, backend=name),
            (3, 5, 5),
        )
        for name in BACKENDS[:3]
    },
    "splat": (soft_splat, (3, 2, 1)),
    "projection": (project_flow, (2, 1)),
    "correlation": (correlation, (3, 3)),
    "bilateral correlation": (lambda *x: bilateral_correlation(*x, torch.full((2, 1, 1, 1), 0.5), 1), (3, 3, 2)),
}


def spoilt(tensor, value, generator):
    """Only in the first sample."""
    tensor = tensor.clone()
    tensor[0].masked_fill_(torch.rand(tensor.shape[1:], generator=generator) < 0.2, value)
    return tensor


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf, 3e38, -1e12])
@pytest.mark.parametrize("name", OPERATORS)
def test_input_that_is_not_finite_crashes_nothing_and_stays_in_its_sample(name, value):
    (function, channels), generator = OPERATORS[name], torch.Generator().manual_seed(0)
    clean = [torch.rand(2, count, 9, 21, generator=generator) for count in channels]

    def results(inputs, spoils_grad=False):
        out = function(*(inputs := [each.clone().requires_grad_() for each in inputs]))
        grad = spoilt(torch.ones_like(out), value, generator) if spoils_grad else torch.ones_like(out)
        return [each[1] for each in (out, *torch.autograd.grad(out, inputs, grad))]

    for index in range(len(clean) + 1):
        inputs = [spoilt(each, value, generator) if n == index else each for n, each in enumerate(clean)]
        torch.testing.assert_close(results(inputs, index == len(clean)), results(clean))


def test_a_flow_of_nan_shows_in_the_result():
    flow = torch.zeros(1, 2, 4, 4)
    flow[0, 0, 1, 2] = torch.nan
    assert warp(torch.ones(1, 1, 4, 4), flow, "border").isnan().nonzero().tolist() == [[0, 0, 1, 2]]


@pytest.mark.parametrize("name", ["crisp", "compact"])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_so_it_is_with_the_motion_search_and_its_samplers(name, value):
    import sepconv_lab

    model, (first, last) = sepconv_lab.load(name), torch.rand(2, 2, 3, 24, 40)
    found = model(spoilt(first, value, torch.Generator().manual_seed(0)), last)
    torch.testing.assert_close(found[1], model(first, last)[1])


@pytest.mark.slow
def test_the_burst_denoising_example_beats_the_noise():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/burst_denoising.py"))
    assert example["train_and_score"](normalize=True, seed=0, steps=150) > 25  # One noisy frame scores 20.
