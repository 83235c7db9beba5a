"""Every method at its published size: parameters, FLOPs, seconds and memory. Then RIFE against plain PyTorch.

    python benchmarks/methods.py [--size 1920x1080] [NAME ...]

Weights are random, which takes the same time. Each runs in a process of its own, after a small frame that compiles
its kernels.
"""

import copy
import subprocess
import sys

import torch
import torch.nn.functional as F
from common import check, introduce, make_parser, peak_bytes, print_row, race, seconds
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from sepconv_lab.architectures import adacof, bmbc, cain, ctxsyn, dain, edsc, rife, softsplat
from sepconv_lab.architectures.sepconv import SepConv
from sepconv_lab.architectures.sepconv.released import plus_plus
from sepconv_lab.inference import devices
from sepconv_lab.nn import layers

METHODS = {
    "RIFE 4.25": rife.Rife,
    "RIFE 4.6": lambda: rife.Rife(version="4.6"),
    "SepConv": lambda: SepConv(size_multiple=128),
    "SepConv++": plus_plus(SepConv).build,
    "AdaCoF": adacof.AdaCoF,
    "AdaCoF+": lambda: adacof.AdaCoF(taps=11, dilation=2),
    "EDSC": edsc.Edsc,
    "EDSC_m": edsc.EdscM,
    "CAIN": cain.Cain,
    "CtxSyn": ctxsyn.CtxSyn,
    "SoftSplat": softsplat.SoftSplat,
    "BMBC": bmbc.Bmbc,
    "DAIN": dain.Dain,
}


def convolution_flops(name: str, size: tuple[int, int]) -> float:
    """As plain PyTorch would do them, counted without doing them."""
    with torch.device("meta"), FlopCounterMode(display=False) as counter:
        model = METHODS[name]().eval()
        model.backend = "portable"
        plan = model.plan(*torch.empty(2, 1, 3, *size), 0.5) if isinstance(model, SepConv) else None
        if plan is None:
            model(*torch.empty(2, 1, 3, *size))
    return sum(count for operator, count in counter.get_flop_counts()["Global"].items() if "conv" in str(operator))


def frames_of(size: tuple[int, int], device: torch.device) -> tuple[Tensor, Tensor]:
    scene = F.interpolate(torch.rand(1, 3, size[0] // 8, size[1] // 8), (size[0], size[1] + 4), mode="bilinear")
    return scene[..., :-4].contiguous().to(device), scene[..., 4:].contiguous().to(device)


def measure(name: str, size: tuple[int, int], device: torch.device) -> None:
    model, times = METHODS[name]().eval().requires_grad_(False).to(device), []
    model(*frames_of((128, 256), device))
    frames = frames_of(size, device)
    peak = peak_bytes(lambda: times.append(seconds(lambda: model(*frames), device)), device, whole_process=True)
    parameters = sum(each.numel() for each in model.parameters())
    print_row(
        [name, f"{parameters:,}", f"{convolution_flops(name, size) / 1e9:,.0f}", f"{times[0]:.1f}", f"{peak / 1e9:.1f}"]
    )


class PlainRife(nn.Module):
    """4.25 with the same weights, as its description reads: torch's layers, and every stack at full size."""

    def __init__(self, model: rife.Rife) -> None:
        super().__init__()
        self.model = copy.deepcopy(model).to(memory_format=torch.contiguous_format)
        for layer in self.model.modules():
            layer.__class__ = {layers.Conv: nn.Conv2d, rife.Doubling: nn.ConvTranspose2d}.get(type(layer), type(layer))

    def forward(self, *frames: Tensor) -> Tensor:
        def resized(maps: Tensor, factor: float) -> Tensor:
            return F.interpolate(maps, scale_factor=factor, mode="bilinear", align_corners=False)

        def warped(maps: Tensor, flow: Tensor) -> Tensor:
            return F.grid_sample(
                maps, (grid + flow * units).permute(0, 2, 3, 1), padding_mode="border", align_corners=True
            )

        first, last = map(self.model.padded, frames)
        height, width = first.shape[2:]
        grid = torch.stack(torch.meshgrid(*(torch.linspace(-1, 1, n) for n in (width, height)), indexing="xy")).to(
            first
        )
        units = first.new_tensor([2 / (width - 1), 2 / (height - 1)])[:, None, None]
        features, t, flows = (
            [self.model.encoder(each) for each in (first, last)],
            torch.full_like(first[:, :1], 0.5),
            None,
        )
        stack = [first, last, *features, t]
        for stage, factor in zip(self.model.stages, self.model.factors, strict=True):
            x = resized(torch.cat(stack, 1), 1 / factor)
            x = stage.shrink(x if flows is None else torch.cat([x, resized(flows, 1 / factor) / factor], 1))
            for unit in stage.units:
                x = F.leaky_relu_(x + unit.beta * unit.conv(x), 0.2)
            made = resized(F.pixel_shuffle(stage.output(x), 2), factor)
            flows = made[:, :4] * factor + (0 if flows is None else flows)
            stack = list(map(warped, (first, last), flows.chunk(2, 1)))
            if factor > 1:
                stack += [*map(warped, features, flows.chunk(2, 1)), t, made[:, 4:]]
        return torch.lerp(stack[1], stack[0], made[:, 4:5].sigmoid())[..., : frames[0].shape[2], : frames[0].shape[3]]


def against_plain(size: tuple[int, int], device: torch.device) -> None:
    model, frames = rife.Rife().eval().requires_grad_(False).to(device), frames_of(size, device)
    plain = PlainRife(model)
    check("RIFE", model(*frames), plain(*frames), 1e-3)
    times = race({"ours": lambda: model(*frames), "plain": lambda: plain(*frames)}, device, 3)
    ratio = times["plain"] / times["ours"]
    print(f"\nRIFE 4.25: {times['ours']:.2f} s; plain PyTorch {times['plain']:.2f} s, {ratio:.2f} times as long")
    print(f"matmul: {times['matmul']:.0f} GFLOP/s")


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("names", nargs="*", default=list(METHODS))
    parser.add_argument("--size", default="1920x1080")
    parser.add_argument("--alone", action="store_true", help="measure in this process, and print only the rows")
    arguments = parser.parse_intermixed_args()
    shape = tuple(map(int, arguments.size.split("x")))[::-1]
    devices.reuse_freed_memory()
    torch.set_grad_enabled(False)
    if arguments.alone:
        for each in arguments.names:
            measure(each, shape, arguments.device)
        sys.exit()
    introduce(arguments.device)
    print_row(["Method", "Parameters", "GFLOP", "Seconds", "Peak GB"], heading=True)
    for each in arguments.names:
        flags = "--alone", "--size", arguments.size, "--device", str(arguments.device)
        subprocess.run([sys.executable, __file__, each, *flags], check=True)
    against_plain(shape, arguments.device)
