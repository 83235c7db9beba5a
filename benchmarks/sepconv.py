"""The operator at K=51: forward, backward to both kernels, Kahan's cost, and peak memory.

    python benchmarks/sepconv.py [--device cuda] [--tf32] [--quick]

Forward is 2*C*K*K operations per pixel, and backward counts as twice that. Rates are shares of the matmul rate.
"""

import sys

import torch
from common import TAPS, check, introduce, make_parser, print_row, race, random_kernel, rivals

from sepconv_lab.inference.costs import peak_bytes
from sepconv_lab.ops import sepconv, synthesize
from sepconv_lab.utils.memory import reuse_freed_memory

CASES = [(3, 128, 128), (3, 256, 256), (3, 481, 853), (3, 1080, 1920), (64, 128, 128), (64, 256, 256)]


def measure(channels: int, height: int, width: int, device: torch.device, tolerance: float) -> None:
    image = torch.rand(1, channels, height + TAPS - 1, width + TAPS - 1, device=device)
    kernels = [random_kernel(1, height, width, device).requires_grad_() for _ in range(2)]
    operands = image, *(kernel.detach() for kernel in kernels)
    out = sepconv(image, *kernels)
    grad = torch.rand_like(out)

    def backward() -> tuple[torch.Tensor, ...]:
        return torch.autograd.grad(out, kernels, grad, retain_graph=True)

    corner = [kernel.detach()[..., -9:, -17:].double().requires_grad_() for kernel in kernels]
    exact = sepconv(image[..., -8 - TAPS :, -16 - TAPS :].double(), *corner, backend="reference")
    expected = [exact.detach(), *torch.autograd.grad(exact, corner, grad[..., -9:, -17:].double())]
    for found, wanted in zip([out.detach(), *backward()], expected, strict=True):
        check("the operator", found[..., -9:, -17:], wanted, tolerance)
    check("Kahan's sum", sepconv(*operands, kahan=True)[..., -9:, -17:], expected[0], tolerance)
    others = rivals(device, *operands)
    for name, function in others.items():
        check(name, function()[..., -9:, -17:], expected[0], 2e-5)

    work = 2 * channels * TAPS**2 * height * width / 1e9
    ours = {
        "forward": lambda: sepconv(*operands),
        "kahan": lambda: sepconv(*operands, kahan=True),
        "backward": backward,
    }
    times = race(ours, device, 9 if work < 20 else 3)
    rival_times = race({"forward": ours["forward"], **others}, device, 3 if work < 6 else 1)
    memory = peak_bytes(lambda: torch.autograd.grad(sepconv(image, *kernels), kernels, grad), device)
    print_row([
        channels, f"{width}x{height}", f"{times['matmul']:.0f}",
        f"{work / times['forward']:.0f} ({work / times['forward'] / times['matmul']:.0%})",
        f"{2 * work / times['backward']:.0f} ({2 * work / times['backward'] / times['matmul']:.0%})",
        f"{times['kahan'] / times['forward'] - 1:+.0%}", f"{memory / 1e6:.0f}",
        *(f"{rival_times[name] / rival_times['forward']:.1f}x" for name in others),
    ])  # fmt: skip


def measure_a_step(device: torch.device) -> None:
    """Both frames of four training crops, forward and backward."""
    frames = [torch.rand(4, 3, 128, 128, device=device) for _ in range(2)]
    kernels = [random_kernel(4, 128, 128, device).requires_grad_() for _ in range(4)]
    grad = torch.rand_like(frames[0])

    def step(backend: str = "auto") -> tuple[torch.Tensor, ...]:
        out = synthesize(frames, kernels[:2], kernels[2:], normalize=True, backend=backend)
        return out.detach(), *torch.autograd.grad(out, kernels, grad)

    for found, wanted in zip(step(), step("portable"), strict=True):
        check("a step", found, wanted, 1e-3)
    times = race({"step": step}, device, 15)
    rate = 3 * 2 * 2 * frames[0].numel() * TAPS**2 / 1e9 / times["step"]
    share = rate / times["matmul"]
    print(f"Forward and backward on four crops of 128: {rate:.0f} GFLOP/s, {share:.0%} of {times['matmul']:.0f}\n")


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--tf32", action="store_true", help="allow tensor cores, and so the tile kernels, on a GPU")
    parser.add_argument("--quick", action="store_true", help="only the training crops")
    arguments = parser.parse_args()
    reuse_freed_memory()  # As a training does.
    introduce(arguments.device)
    measure_a_step(arguments.device)
    if arguments.quick:
        sys.exit()
    if arguments.tf32:
        torch.backends.cuda.matmul.fp32_precision = "tf32"
    against = [f"Against {name}" for name in rivals(arguments.device)]
    print_row(["Channels", "Size", "Matmul GFLOP/s", "Forward", "Backward", "Kahan", "Peak MB", *against], heading=True)
    for case in CASES:
        measure(*case, arguments.device, 2**-8 if arguments.tf32 else 2e-5)
