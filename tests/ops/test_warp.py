"""The CPU's sampler along motion fields, against `grid_sample` in float64."""

import random

import pytest
import torch

from sepconv_lab.models.motion.grids import Grid, interleaved
from sepconv_lab.ops.cpu import runtime
from sepconv_lab.ops.cpu.plan import Processor
from sepconv_lab.ops.cpu.warp import WarpPlan, can_warp, warp_kernel


def images(channels, height, width):
    return interleaved(torch.empty(2), channels, height, width).copy_(torch.rand(2, 2, channels, height, width))


@pytest.mark.parametrize("seed", range(12))
def test_it_matches_float64(seed):
    draw = random.Random(seed)
    channels, replicate, weighted = [(4, False, True), (5, False, False), (6, True, False)][seed % 3]
    size, zoom = (draw.choice([2, 9, 20]), draw.choice([2, 7, 33])), draw.choice([1, 2])
    grid = Grid(size, draw.randrange(3), draw.randrange(3), draw.choice([1, 2]))
    source, share = images(channels, zoom * size[0], zoom * size[1]), torch.randn(2, 2)
    travel = 4 * torch.randn(2, draw.choice([1, 2]), 2, 3, 5, draw.choice([4, 6, 13]))
    weights = torch.rand(2, 2, *travel.shape[3:]) if weighted else None
    assert can_warp(source.flatten(0, 1), travel)
    found = grid.sample(source, travel, share, replicate, weights)
    expected = grid.sample(source.double(), travel.double(), share.double(), replicate, weights)
    assert found.shape == expected.shape
    assert (found - expected).abs().max() < 2e-5


@pytest.mark.parametrize("wild", [float("nan"), float("inf"), -float("inf"), 1e30, -3e9])
def test_no_place_reads_outside_the_image(wild):
    travel, share = torch.full((2, 1, 2, 1, 3, 8), wild), torch.ones(2, 2)
    assert not Grid((5, 6)).sample(images(5, 5, 6), travel, share, replicate=False).any()
    source = images(6, 5, 6)
    corner = source[..., -1, -1] if wild > 0 else source[..., 0, 0]
    assert torch.equal(Grid((5, 6)).sample(source, travel, share)[:, :, :, 0, 0, 0], corner)


def test_it_compiles_to_vectors_on_arm():
    processor = Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon")
    machine = runtime.target_machine(processor)
    module, _ = runtime.build_module(warp_kernel, WarpPlan(processor, 4, 4, False, True), machine)
    assert machine.emit_assembly(module).count("fmla\tv") >= 12
