"""Our RIFE against the same network in plain PyTorch, with random weights.

python benchmarks/rife.py [--size 1024x540]
"""

import copy

import torch
import torch.nn.functional as F
from common import check, introduce, make_parser, race
from torch import Tensor, nn

from sepconv_lab.architectures import rife
from sepconv_lab.nn import layers
from sepconv_lab.utils.memory import reuse_freed_memory


def frames_of(size: tuple[int, int], device: torch.device) -> tuple[Tensor, Tensor]:
    scene = F.interpolate(torch.rand(1, 3, size[0] // 8, size[1] // 8), (size[0], size[1] + 4), mode="bilinear")
    return scene[..., :-4].contiguous().to(device), scene[..., 4:].contiguous().to(device)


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
    parser.add_argument("--size", default="1024x540")
    arguments = parser.parse_intermixed_args()
    shape = tuple(map(int, arguments.size.split("x")))[::-1]
    reuse_freed_memory()
    torch.set_grad_enabled(False)
    introduce(arguments.device)
    against_plain(shape, arguments.device)
