"""The compiled route against the same function on float64 tensors, and that against indexing."""

import pytest
import torch

from sepconv_lab.ops.cellwise import cellwise
from sepconv_lab.ops.compiler import runtime

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def everything(pixels, cells):
    mixed = (1 - pixels[0] * cells[0][:, 2:3] + 2 * pixels[1]).abs() / (cells[1][:, :1] + 1)
    return [
        mixed.minimum(pixels[1]).clamp_min(0.2),
        mixed.maximum(pixels[0]).clamp_max(1.5) - mixed.sum(1, keepdim=True),
    ]


@pytest.mark.parametrize("to_pixels", [False, True])
@pytest.mark.parametrize("width", [3, 16, 37])
def test_every_operation_matches_float64(width, to_pixels, monkeypatch):
    launches, run = [], runtime.run
    monkeypatch.setattr(runtime, "run", lambda *arguments: launches.append(run(*arguments)))
    pixels, cells = (
        torch.rand(2, 2, 10, 2 * width + 1)[..., 1:],
        torch.rand(1, 2, 3, width, 5).mT.expand(2, -1, -1, -1, -1),
    )
    expected = cellwise(everything, pixels.double(), cells.double(), to_pixels=to_pixels)
    torch.testing.assert_close(cellwise(everything, pixels, cells, to_pixels=to_pixels), expected.float())
    assert len(launches) == (width >= 16)


def test_pixels_come_row_by_row():
    pixels = torch.rand(1, 1, 4, 40)
    expected = torch.cat([pixels[:, :, y::2, x::2] for y in range(2) for x in range(2)], 1)
    assert torch.equal(cellwise(lambda each: each, pixels), expected)


def test_maps_of_other_sizes_are_refused():
    with pytest.raises(RuntimeError, match="same cells"):
        cellwise(everything, torch.rand(1, 2, 8, 40), torch.rand(1, 2, 3, 4, 19))


@pytest.mark.parametrize("to_pixels", [False, True])
def test_triton_runs_every_cellwise_operation(to_pixels, triton_launches):
    pixels, cells = torch.rand(2, 2, 4, 263)[..., 1:], torch.rand(1, 2, 3, 131, 2).mT.expand(2, -1, -1, -1, -1)
    expected = cellwise(everything, pixels.double(), cells.double(), to_pixels=to_pixels)
    found = cellwise(everything, pixels.to(DEVICE), cells.to(DEVICE), to_pixels=to_pixels)
    torch.testing.assert_close(found.cpu(), expected.float())
