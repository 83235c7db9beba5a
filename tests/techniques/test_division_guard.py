"""The guard on normalised kernels, against gradients that autograd finds without it."""

import pytest
import torch
from helpers import read_json, run_folders

from sepconv_lab import SepConv
from sepconv_lab.architectures.edsc import Edsc
from sepconv_lab.nn.batch import Batch, ModelOutput
from sepconv_lab.nn.technique import assemble
from sepconv_lab.techniques.kernel_norm import KernelNorm


@pytest.mark.parametrize("channels", [3, 64])
@pytest.mark.parametrize("one_sided", [False, True])
def test_it_changes_no_frame_and_only_the_gradients_of_pixels_whose_weights_cancel(channels, one_sided):
    kernels = [(torch.randn(2, 5, 9, 9) + 0.5).requires_grad_() for _ in range(4)]
    frames, grad = list(torch.rand(2, 2, channels, 9, 9)), torch.randn(2, channels, 9, 9)

    def run(guard):
        model = assemble(SepConv, {"width": 2, "kernel_size": 5}, [KernelNorm(guard)])
        output = ModelOutput(frames[0], frames, kernels, model)
        made = model.one_sided(output)[0] if one_sided else output.carry(*frames)
        return made, torch.autograd.grad(made, kernels[0], grad)[0]

    (exact_frame, exact), (frame, guarded) = run(False), run(True)
    weights = torch.cat([kernels[n][:, :, None] * kernels[n + 2][:, None] for n in range(2 - one_sided)], 1).detach()
    share = (weights.sum((1, 2)) / weights.abs().sum((1, 2)))[:, None].expand_as(exact)
    healthy = share.abs() > 0.201
    assert 0.2 < healthy.float().mean() < 0.8 and (share[healthy] < 0).any()
    assert torch.equal(frame, exact_frame)
    assert torch.equal(guarded[healthy], exact[healthy])
    torch.testing.assert_close(guarded, exact * (share.abs() / 0.2).clamp_max(1) ** 2, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("architecture", [SepConv, Edsc])
def test_it_acts_only_in_training(architecture):
    batch = Batch(*torch.rand(2, 1, 3, 32, 32))

    def gradient(guard, training):
        torch.manual_seed(0)
        model = assemble(architecture, {"width": 4, "head_init": "random"}, [KernelNorm(guard)]).train(training)
        for layer in model.modules():
            if isinstance(layer, torch.nn.Conv2d):
                torch.nn.init.normal_(layer.bias)
        return torch.autograd.grad(model.forward_batch(batch).prediction.sum(), next(model.parameters()))[0]

    assert torch.equal(gradient(True, False), gradient(False, True))
    assert not torch.equal(gradient(True, True), gradient(False, True))


def test_only_a_run_without_it_has_it_in_its_name(smoke):
    for guard in ("true", "false"):
        smoke("techniques.kernel_norm=true", f"kernel_norm.guard={guard}", "benchmarks=[]", f"run_root=is_{guard}")
    found = [
        read_json(run_folders(root)[0] / "run.json")["identity"].get("kernel_norm") for root in ("is_true", "is_false")
    ]
    assert found == [None, {"guard": False}]
