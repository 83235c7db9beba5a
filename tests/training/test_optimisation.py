import copy

import pytest
import torch
from helpers import loss_of, tiny_model

from sepconv_lab.data.synthetic import synthetic_data
from sepconv_lab.data.triplets import CropStream
from sepconv_lab.training import Schedule, SepConvModule
from sepconv_lab.training.soap import FactoredSoap, Soap


def losses(model, batches, optimizer=torch.optim.Adamax, rate=0.01):
    module, found = SepConvModule(model, optimizer=optimizer, schedule=Schedule(rate, len(batches))), []
    optimizer = module.configure_optimizers()["optimizer"]
    for batch in batches:
        optimizer.zero_grad()
        found.append(loss := loss_of(module, batch))
        loss.backward()
        optimizer.step()
    return torch.stack(found).detach().cpu()


def test_training_through_triton_and_cpu_gives_the_same_losses():
    pytest.importorskip("triton")
    model, batches = (
        tiny_model(network=True, kernel_norm=True, kernel_size=3),
        torch.rand(1, 1, 3, 3, 4, 8).expand(4, -1, -1, -1, -1, -1),
    )
    device = "cuda" if torch.cuda.is_available() else "cpu"
    torch.backends.cudnn.allow_tf32 = False
    other = copy.deepcopy(model).to(device)
    model.backend, other.backend = "cpu", "triton"
    expected = losses(model, batches)
    torch.testing.assert_close(losses(other, batches.to(device)), expected, rtol=2e-5, atol=0)
    assert expected[-1] < expected[0]


def test_a_model_learns_to_beat_blending():
    batch = CropStream(synthetic_data(6).train, 16, 0)[range(4)].triplets
    model = tiny_model(delayed_padding=True, input_norm=True, network=True, kernel_norm=True, width=4)
    assert losses(model, [batch] * 50, Soap, 0.004)[-1] < 0.7 * (batch[:, ::2].mean(1) - batch[:, 1]).abs().mean()


def test_the_rate_halves_after_epochs_60_and_80():
    assert [Schedule(steps=100).factor(epoch) for epoch in (0, 59, 60, 79, 80, 99)] == [1, 1, 0.5, 0.5, 0.25, 0.25]
    assert [Schedule(steps=100, warmup_steps=3).factor(step) for step in range(5)] == [0.25, 0.5, 0.75, 1, 1]


def test_soap_gives_wide_layers_torchs_adam():
    ours = torch.randn(4, 40, 3, 3).contiguous(memory_format=torch.channels_last).requires_grad_()
    theirs = ours.detach().contiguous().requires_grad_()
    optimizers = Soap([ours], 0.1), torch.optim.Adam([theirs], 0.03, betas=(0.9, 0.99))
    for grad in torch.randn(3, *ours.shape):
        ours.grad, theirs.grad = grad.clone(), grad.clone()
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(ours, theirs)


def test_soap_beats_adam_where_inputs_are_correlated():
    inputs = torch.randn(256, 18) * torch.logspace(0, -2, 18) @ torch.linalg.qr(torch.randn(18, 18))[0]
    targets, final = inputs @ torch.randn(18, 4), []
    for make in (Soap, torch.optim.Adam):
        weight = torch.zeros(4, 2, 3, 3, requires_grad=True)
        optimizer = make([weight], 0.03)
        for _ in range(200):
            optimizer.zero_grad()
            (loss := (inputs @ weight.flatten(1).T - targets).square().mean()).backward()
            optimizer.step()
        final.append(loss.item())
    assert final[0] < final[1] / 3


def test_factored_soap_is_adam_in_each_axiss_eigenbasis():
    """Against the definition in float64. Each axis's statistics have full rank, so its basis is unique."""
    weights = [torch.zeros(5, 4, 3, 3, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    optimizer, expected = FactoredSoap(weights, 0.1), torch.zeros(5, 4, 9, dtype=torch.float64)
    mean, square, statistics = 0, 0, [0, 0, 0]
    for count, grads in enumerate(torch.randn(12, 2, 5, 4, 3, 3, dtype=torch.float64), 1):
        weights[0].grad, weights[1].grad = grads
        optimizer.step()
        grad = grads[1].flatten(2)
        rows = [grad.movedim(axis, 0).flatten(1) for axis in range(3)]
        statistics = [0.97 * old + 0.03 * new @ new.T for old, new in zip(statistics, rows, strict=True)]
        if count in (1, 2, 3, 10):
            bases = [torch.linalg.eigh(each)[1] for each in statistics]
        mean = 0.9 * mean + 0.1 * grad
        square = 0.97 * square + 0.03 * torch.einsum("oit,oa,ib,tc->abc", grad, *bases) ** 2
        step = torch.einsum("oit,oa,ib,tc->abc", mean, *bases) / (square / (1 - 0.97**count)).sqrt()
        expected -= 0.1 * torch.einsum("abc,oa,ib,tc->oit", step.clamp(-2, 2), *bases)
    torch.testing.assert_close(weights[1].detach().flatten(2), expected, atol=1e-6, rtol=0)
