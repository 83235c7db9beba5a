"""Timing, and the baselines that every benchmark prints from its own run."""

import argparse
import statistics
import sys
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from sepconv_lab.inference.costs import seconds
from sepconv_lab.inference.devices import choose_device
from sepconv_lab.runs.provenance import environment

TAPS = 51


def make_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", type=choose_device, default="auto")
    return parser


def introduce(device: torch.device) -> None:
    torch.manual_seed(0)
    torch.backends.cuda.matmul.fp32_precision, torch.backends.cudnn.allow_tf32 = "ieee", False
    hardware = environment(device)["hardware"]
    print(f"{hardware['device']}; {hardware['cpu']}, {hardware['threads']} threads; torch {torch.__version__}\n")


def race(functions: dict[str, Callable[[], object]], device: torch.device, rounds: int) -> dict[str, float]:
    """Median seconds of each, and the GFLOP/s of "matmul". They take turns, so drift affects all alike."""
    side = 1536 if device.type == "cpu" else 8192
    products = dense_products(side, device)
    functions = products | functions
    times = [{name: seconds(function, device, 0.1) for name, function in functions.items()} for _ in range(rounds)]
    medians = {name: statistics.median(each[name] for each in times) for name in functions}
    return medians | {"matmul": 2 * side**3 / min(medians[name] for name in products) / 1e9}


def dense_products(side: int, device: torch.device) -> dict[str, Callable[[], object]]:
    """One product by each library. The fastest is the machine's limit: on AMD, `torch.mm` can be half as fast."""
    matrix, product = torch.randn(2, side, side, device=device)
    found = {"torch.mm": lambda: torch.mm(matrix, matrix, out=product)}
    if device.type == "cpu":
        pixels, weight = matrix.view(1, side // 32, 32, side).permute(0, 3, 1, 2), matrix.view(side, side, 1, 1)
        found["conv2d"] = lambda: torch.nn.functional.conv2d(pixels, weight)
    return found


def plain_sepconv(image: Tensor, vertical: Tensor, horizontal: Tensor) -> Tensor:
    """The plain PyTorch formulation: one multiply-add per tap, eager."""
    _, taps, height, width = vertical.shape
    out = image.new_zeros(*image.shape[:2], height, width)
    for i in range(taps):
        row = torch.zeros_like(out)
        for j in range(taps):
            row.addcmul_(image[:, :, i : i + height, j : j + width], horizontal[:, j, None])
        out.addcmul_(row, vertical[:, i, None])
    return out


def random_kernel(batch: int, height: int, width: int, device: torch.device) -> Tensor:
    """Channels-last, as the networks make them."""
    return torch.rand(batch, height, width, TAPS, device=device).permute(0, 3, 1, 2)


def operator_yardsticks(device: torch.device) -> None:
    """For the benchmarks that are not about the operator alone."""
    image = torch.rand(1, 3, 256 + TAPS - 1, 256 + TAPS - 1, device=device)
    kernel = random_kernel(1, 256, 256, device)
    rates = race(rivals(device, image, kernel, kernel), device, 3)
    work = 2 * 3 * TAPS**2 * 256**2 / 1e9
    print(
        "GFLOP/s: "
        + ", ".join(f"{name} {rate if name == 'matmul' else work / rate:.0f}" for name, rate in rates.items())
        + "\n"
    )


def rivals(device: torch.device, *operands: Tensor) -> dict[str, Callable[[], Tensor]]:
    """They get planar copies, which suit them."""
    operands = tuple(each.contiguous() for each in operands)
    found = {"plain operator": lambda: plain_sepconv(*operands)}
    if device.type == "cuda":
        from sepconv_lab.ops.separable.triton.published_design import published_sepconv

        found["published design"] = lambda: published_sepconv(*operands)
    return found


def check(name: str, found: Tensor, expected: Tensor, tolerance: float) -> None:
    error = float((found - expected).abs().max() / expected.abs().max())
    if not error <= tolerance:
        sys.exit(f"{name} is wrong by {error:.1e} of the largest value, so it was not timed")


def print_row(cells: Sequence[object], heading: bool = False) -> None:
    print(
        "| " + " | ".join(map(str, cells)) + " |" + ("\n" + "| --- " * len(cells) + "|" if heading else ""), flush=True
    )
