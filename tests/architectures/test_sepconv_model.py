import copy
import random
import subprocess
import sys

import pytest
import torch
from helpers import lively, papers_model, tiny_model
from torch.utils.flop_counter import FlopCounterMode

from sepconv_lab import InputError
from sepconv_lab.inference import devices

FULL = {"delayed_padding": True, "input_norm": True, "network": True, "kernel_norm": True}


@pytest.mark.parametrize(("network", "parameters", "convolutions"), [(False, 21_675_452, 47), (True, 13_560_102, 31)])
def test_sizes_at_the_papers_scale(network, parameters, convolutions):
    with torch.device("meta"):
        model = papers_model(network=network)
    assert sum(parameter.numel() for parameter in model.parameters()) == parameters
    assert sum(isinstance(layer, torch.nn.Conv2d) for layer in model.modules()) == convolutions


def test_the_improved_network_is_250_gflop_at_512():
    with torch.device("meta"), FlopCounterMode(display=False) as counter:
        model = papers_model(**FULL)
        model.kernels(*torch.empty(2, 1, 3, 512, 512))
    assert counter.get_total_flops() == pytest.approx(250e9, rel=0.02)


@pytest.mark.parametrize("seed", range(12))
def test_strips_change_nothing(seed):
    draw = random.Random(seed)
    model = lively(tiny_model(network=seed % 2 == 0, delayed_padding=seed % 4 < 2, kernel_norm=True, width=8))
    frames = torch.rand(2, 1, 3, draw.choice([1, 17, 70]), draw.choice([1, 31, 66]))
    whole = model(*frames)
    model.requires_grad_(False).strip_rows = draw.choice([1, 5, 32])
    assert whole.shape == frames[0].shape
    assert (model(*frames) - whole).abs().max() < 1e-5


@pytest.mark.parametrize("network", [False, True])
def test_every_gradient_matches_float64(network):
    """Large enough to reach the vectorised PReLU; float64 takes torch's own layers and the reference operator."""
    model, frames = lively(tiny_model(**FULL | {"network": network}, width=4)), torch.rand(2, 2, 3, 56, 60)
    exact = copy.deepcopy(model).double()
    exact.backend = "reference"
    model(*frames).square().sum().backward()
    exact(*frames.double()).square().sum().backward()
    for (name, ours), theirs in zip(model.named_parameters(), exact.parameters(), strict=True):
        assert (ours.grad - theirs.grad).abs().max() <= 2e-3 * theirs.grad.abs().max(), name


def test_no_sample_depends_on_its_batch_mates():
    model, frames = lively(tiny_model(**FULL)), torch.rand(2, 3, 3, 12, 12)
    frames[:, 1] = 0
    torch.testing.assert_close(model(*frames)[:1], model(*frames[:, :1]))


@pytest.mark.parametrize("network", [False, True])
def test_a_new_model_is_close_to_blending(network):
    frames = torch.rand(2, 1, 3, 16, 16)
    errors = [
        (tiny_model(network=network, width=4, head_init=init)(*frames) - frames.mean(0)).abs().mean()
        for init in ("centre", "random")
    ]
    assert errors[0] < 0.02 < 0.3 < errors[1]


def test_bfloat16_stays_close():
    model, frames = lively(tiny_model(**FULL)), torch.rand(2, 1, 3, 20, 20)
    with devices.inference(torch.device("cpu"), "bfloat16"):
        found = model(*frames)
    assert found.dtype == torch.float32
    assert 0 < (found - model(*frames)).abs().max() < 0.01


def test_torch_compile_agrees_at_an_odd_size():
    model, frames = lively(tiny_model(**FULL)).requires_grad_(False), torch.rand(2, 1, 3, 17, 31)
    torch.testing.assert_close(torch.compile(model, fullgraph=True, backend="aot_eager")(*frames), model(*frames))


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        ((torch.rand(1, 3, 4, 5), torch.rand(1, 3, 5, 4)), r"\(1, 3, 4, 5\) and \(1, 3, 5, 4\)"),
        (torch.rand(2, 3, 4, 5), r"\[B, 3, H, W\]"),
        (torch.zeros(2, 1, 3, 4, 5, dtype=torch.uint8), "floats"),
        (torch.zeros(1).expand(2, 1, 3, 9000, 9000), "past the limit"),
    ],
)
def test_bad_frames_are_named(frames, message):
    with pytest.raises(InputError, match=message):
        tiny_model()(*frames)


def test_models_need_no_framework():
    heavy = {"pytorch_lightning", "hydra", "wandb", "av", "triton"}
    code = f"import sys, sepconv_lab.checkpoints.model_files; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
