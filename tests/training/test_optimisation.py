import copy

import pytest
import torch
from helpers import tiny_model

from sepconv_lab.data.synthetic import synthetic_data
from sepconv_lab.data.triplets import CropStream
from sepconv_lab.training.module import Schedule, SepConvModule
from sepconv_lab.training.soap import Soap


def losses(model, batches, optimizer=torch.optim.Adamax, rate=0.01):
    module, found = SepConvModule(model, Schedule(len(batches), rate, optimizer=optimizer)), []
    optimizer = module.configure_optimizers()["optimizer"]
    for batch in batches:
        optimizer.zero_grad()
        found.append(loss := module.training_step(batch)["loss"])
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
    batch = CropStream(synthetic_data(6).train, 16, 0)[range(4)]
    model = tiny_model(delayed_padding=True, input_norm=True, network=True, kernel_norm=True, width=4)
    assert losses(model, [batch] * 50, Soap, 0.004)[-1] < 0.7 * (batch[:, ::2].mean(1) - batch[:, 1]).abs().mean()


def test_the_rate_halves_after_epochs_60_and_80():
    assert [Schedule(100).factor(epoch) for epoch in (0, 59, 60, 79, 80, 99)] == [1, 1, 0.5, 0.5, 0.25, 0.25]
    assert [Schedule(100, warmup_steps=3).factor(step) for step in range(5)] == [0.25, 0.5, 0.75, 1, 1]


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
