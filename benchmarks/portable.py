"""The portable backend against the reference, on the operator's part of a training step at the paper's scale.

python benchmarks/portable.py [--device mps]
"""

from functools import partial

import torch
from common import check, introduce, make_parser, print_row, race, random_kernel

from sepconv_lab.inference.costs import peak_bytes
from sepconv_lab.ops import synthesize


def count_calls(function: partial) -> int:
    """Of torch's tensor functions, views included, by our own code rather than by each other."""
    with torch.profiler.profile() as profile:
        function()
    events = [each for each in profile.events() if each.name.startswith("aten::")]
    return sum(not (each.cpu_parent and each.cpu_parent.name.startswith("aten::")) for each in events)


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--batch", type=int, default=16)
    arguments = parser.parse_args()
    introduce(device := arguments.device)
    frames = list(torch.rand(2, arguments.batch, 3, 128, 128, device=device))
    kernels = [random_kernel(arguments.batch, 128, 128, device).requires_grad_() for _ in range(4)]
    grad = torch.randn_like(frames[0])

    def step(backend: str) -> tuple[torch.Tensor, ...]:
        out = synthesize(frames, kernels[:2], kernels[2:], normalize=True, backend=backend)
        return out.detach(), *torch.autograd.grad(out, kernels, grad)

    check("the portable backend", step("portable")[0], step("auto")[0], 2e-5)
    times = race({name: partial(step, name) for name in ("auto", "portable", "reference")}, device, 1)
    print_row(["Backend", "Seconds", "Against reference", "Peak MB"], heading=True)
    for name in ("auto", "portable"):
        memory = f"{peak_bytes(partial(step, name), device) / 1e6:.0f}"
        print_row([name, f"{times[name]:.2f}", f"{times['reference'] / times[name]:.1f}x", memory])
    print(f"\nThe portable backend makes {count_calls(partial(step, 'portable'))} tensor calls")
