"""The motion prior's samples: the CPU's kernels against the torch code in float64, and that against a definition."""

import dataclasses
import itertools
import random

import numpy as np
import pytest
import torch
from helpers import pan

import sepconv_lab
from sepconv_lab.data.triplets import to_floats
from sepconv_lab.motion.cpu import blocks, cell_filter, patch_search
from sepconv_lab.motion.sampling import Sampler, to_sources
from sepconv_lab.ops import pointwise
from sepconv_lab.ops.compiler import runtime
from sepconv_lab.ops.compiler.processor import Processor
from sepconv_lab.ops.separable.cpu.variant import Variant

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def sampler_for(seed):
    draw = random.Random(seed)
    frames = torch.rand(2, 2, draw.choice([3, 4, 8]), draw.choice([1, 9, 20]), draw.choice([2, 17, 45]))
    # In whole phases, or float32 and float64 would round some places differently.
    cells = draw.choice([1, 5]), (8, 13, 16, 21)[seed % 4]  # Whole and broken vectors, of either width.
    velocities = torch.randint(-160, 160, (2, 2, draw.choice([1, 3]), *cells)) / 16
    assert blocks.suits(velocities)
    corner = 2 * draw.randrange(3), 2 * draw.randrange(3)
    path_offsets = torch.randint_like(velocities, -64, 64) / 16 if seed % 3 == 1 else None
    return Sampler(
        to_sources(frames), velocities, torch.tensor([[-0.25, 0.75], [-0.5, 0.5]]), corner, path_offsets
    ), frames


def doubled(sampler):
    tensors = {name: each.double() for name, each in vars(sampler).items() if isinstance(each, torch.Tensor)}
    return dataclasses.replace(sampler, **tensors)


@pytest.mark.parametrize("seed", range(12))
def test_the_kernels_match_float64(seed, monkeypatch):
    monkeypatch.setattr("sepconv_lab.motion.sampling._STRIP_CELLS", 50)
    sampler, frames = sampler_for(seed)
    weights = torch.rand_like(sampler.velocities)
    probes = torch.randn(2, 2, *((side + 1) // 2 for side in frames.shape[3:]), 4)
    exact = doubled(sampler)
    for found, expected in [
        (sampler.sample(), exact.sample()),
        (sampler.sample(weights), exact.sample(weights.double())),
        (sampler.compare(probes), exact.compare(probes.double())),
    ]:
        torch.testing.assert_close(found.double(), expected, atol=2e-5, rtol=0)


@pytest.mark.parametrize("cells", [8, 21])
def test_near_guesses_are_sampled_once_at_their_mean(cells):
    frames, elapsed = torch.rand(2, 2, 3, 12, 2 * cells), torch.tensor([[-0.5, 0.5]] * 2)
    velocities = torch.randint(-16, 16, (2, 2, 4, 6, cells)) / 16
    weights = torch.rand(2, 2, 4, 6, cells)
    merging = Sampler(to_sources(frames), velocities, elapsed, merging=0.5)
    errors = (merging.sample(weights) - doubled(merging).sample(weights.double())).abs()
    assert (errors > 2e-5).float().mean() < 0.002  # A mean that lies between two phases may round either way.
    assert (merging.sample(weights) - dataclasses.replace(merging, merging=0).sample(weights)).abs().max() > 0.01

    velocities = torch.tensor([0.0, 0.5, 6]).view(1, 1, 3, 1, 1).expand(2, 2, -1, 6, cells) * torch.eye(2)[0].view(
        2, 1, 1, 1
    )
    weights = torch.tensor([0.125, 0.375, 0.5]).view(1, 1, 3, 1, 1).expand(2, 2, -1, 6, cells)
    at_mean = torch.where(velocities < 1, torch.tensor([0.375, 0]).view(2, 1, 1, 1), velocities)
    expected = Sampler(merging.sources, at_mean, elapsed).sample(weights)
    torch.testing.assert_close(dataclasses.replace(merging, velocities=velocities).sample(weights), expected)


def test_a_sample_is_a_lanczos_sum():
    frames = torch.rand(1, 2, 3, 16, 24)
    velocities = torch.tensor([1.25, -2.75]).view(1, 2, 1, 1, 1).expand(-1, -1, -1, 8, 12)
    found = Sampler(to_sources(frames), velocities, torch.tensor([[-0.25, 0.75]])).sample()

    def taps(place, size):
        distances = np.arange(size) - place
        weights = np.sinc(distances) * np.sinc(distances / 3) * (abs(distances) < 3)
        return weights / weights.sum()

    for (frame, share), y, x in itertools.product(enumerate([-0.25, 0.75]), (6, 7), (10, 11)):
        expected = taps(y - 2.75 * share, 16) @ frames[0, frame].numpy() @ taps(x + 1.25 * share, 24)
        assert found[0, frame, :, 0, y, x].tolist() == pytest.approx([1, *expected], abs=1e-5)


@pytest.mark.parametrize("wild", [float("nan"), float("inf"), -float("inf"), 1e30, -3e9])
def test_no_place_reads_outside_the_image(wild):
    sampler, frames = sampler_for(0)
    sampler = dataclasses.replace(sampler, velocities=torch.full_like(sampler.velocities, wild))
    assert not sampler.sample().any()
    tame, merging = sampler_for(0)[0].velocities, dataclasses.replace(sampler, merging=0.5)
    assert not merging.sample(torch.rand_like(tame)).any()
    assert dataclasses.replace(merging, velocities=tame).sample(sampler.velocities).shape[2:4] == (
        4 * len(sampler.sources),
        1,
    )
    assert sampler.compare(torch.ones(2, 2, *frames.shape[3:], 4))[:, 3:5].eq(1).all()


@pytest.mark.parametrize(
    ("kernel", "plan"),
    [
        (blocks.sample_kernel, blocks.BlockVariant),
        (blocks.sample_kernel, lambda *machine: blocks.BlockVariant(*machine, 8, True, path_offsets=True, merging=0.5)),
        (
            pointwise.pointwise_kernel,
            lambda *machine: pointwise.PointwiseVariant(*machine, (9, 3), 32, False, True, False),
        ),
        (blocks.compare_kernel, blocks.BlockVariant),
        (cell_filter.cell_filter_kernel, lambda *machine: Variant(*machine, taps=7, channels=3)),
        (patch_search.search_kernel, patch_search.SearchVariant),
    ],
)
def test_the_priors_kernels_compile_to_vectors_on_arm(kernel, plan):
    processor = Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon")
    machine = runtime.target_machine(processor)
    module, _ = runtime.build_module(kernel, plan(processor, 4), machine)
    assert machine.emit_assembly(module).count("fmla\tv") >= 12


def moved(sampler):
    return dataclasses.replace(sampler, **{k: v.to(DEVICE) for k, v in vars(sampler).items() if torch.is_tensor(v)})


@pytest.mark.parametrize(
    "seed", [pytest.param(1, marks=pytest.mark.slow), *(pytest.param(n, marks=pytest.mark.thorough) for n in (0, 6))]
)
def test_triton_samples_match_float64(seed, triton_launches):
    sampler, frames = sampler_for(seed)
    weights = torch.rand_like(sampler.velocities)
    probes = torch.randn(2, 2, *((side + 1) // 2 for side in frames.shape[3:]), 4)
    fast, exact = moved(sampler), doubled(sampler)
    for found, expected in [
        (fast.sample(), exact.sample_in_torch()),
        (fast.sample(weights.to(DEVICE)), exact.sample_in_torch(weights.double())),
        (fast.compare(probes.to(DEVICE)), exact.compare_in_torch(probes.double())),
    ]:
        torch.testing.assert_close(found.cpu().double(), expected, atol=2e-5, rtol=0)


@pytest.mark.slow
def test_triton_reads_nothing_outside_the_frames(triton_launches):
    velocities = torch.tensor([torch.nan, torch.inf, -torch.inf, 1e30]).expand(1, 2, 2, 1, 4)
    sampler = moved(
        Sampler(to_sources(torch.rand(1, 2, 3, 2, 8)), velocities, torch.tensor([[-0.5, 0.5]]), merging=0.5)
    )
    assert not sampler.sample().any()
    assert sampler.sample(torch.full_like(sampler.velocities, torch.nan)).shape == (1, 2, 4, 1, 2, 8)


@pytest.mark.slow
def test_triton_makes_the_default_models_frame(monkeypatch, triton_launches):
    monkeypatch.setattr("sepconv_lab.architectures.swift.model._MOST_PIXELS", 100)
    frames, model = [to_floats(each)[None] for each in pan(0, 3, 8, 32)], sepconv_lab.load()
    found = model.to(DEVICE)(frames[1].to(DEVICE), frames[2].to(DEVICE), before=frames[0].to(DEVICE))
    monkeypatch.setattr("sepconv_lab.ops.triton_guard.serves", lambda *_: False)
    torch.testing.assert_close(found.cpu(), model.cpu()(*frames[1:], before=frames[0]), atol=1 / 255, rtol=0)
