"""The operator at K=51: forward, backward to both kernels, Kahan's cost, and peak memory.

    python benchmarks/sepconv.py [--device cuda] [--tf32]

Forward is 2*C*K*K operations per pixel, and backward counts as twice that. Rates are shares of the matmul rate.
"""

import torch
from common import TAPS, check, introduce, make_parser, print_row, race, rivals

from sepconv_lab.inference.costs import peak_bytes
from sepconv_lab.ops import sepconv

CASES = [(3, 128, 128), (3, 256, 256), (3, 481, 853), (3, 1080, 1920), (64, 128, 128), (64, 256, 256)]


def measure(channels: int, height: int, width: int, device: torch.device, tolerance: float) -> None:
    image = torch.rand(1, channels, height + TAPS - 1, width + TAPS - 1, device=device)
    kernels = [torch.rand(1, TAPS, height, width, device=device).requires_grad_() for _ in range(2)]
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


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--tf32", action="store_true", help="allow tensor cores, and so the tile kernels, on a GPU")
    arguments = parser.parse_args()
    introduce(arguments.device)
    if arguments.tf32:
        torch.backends.cuda.matmul.fp32_precision = "tf32"
    against = [f"Against {name}" for name in rivals(arguments.device)]
    print_row(["Channels", "Size", "Matmul GFLOP/s", "Forward", "Backward", "Kahan", "Peak MB", *against], heading=True)
    for case in CASES:
        measure(*case, arguments.device, 2**-8 if arguments.tf32 else 2e-5)
