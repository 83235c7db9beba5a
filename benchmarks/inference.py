"""Full-size SepConv++, against the same network in plain PyTorch.

python benchmarks/inference.py [--device cuda] [--trained RUN --data-root DATA]
"""

import copy
import tempfile
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from common import TAPS, check, introduce, make_parser, operator_yardsticks, plain_sepconv, print_row, race
from torch import Tensor, nn

import sepconv_lab
from sepconv_lab.architectures.sepconv import SepConv
from sepconv_lab.architectures.sepconv.released import plus_plus
from sepconv_lab.checkpoints.model_files import save_model
from sepconv_lab.data.benchmarks.catalogue import open_benchmark
from sepconv_lab.evaluation.scoring import Scorer
from sepconv_lab.inference import devices
from sepconv_lab.inference.ensemble import Ensemble
from sepconv_lab.nn import layers
from sepconv_lab.nn.upsampling import upsample
from sepconv_lab.techniques.input_norm import InputNorm

GFLOP_AT_512 = 250


class Plain(nn.Module):
    """The same weights with none of the optimisations: torch's layers, planar, whole frames, a mask channel."""

    def __init__(self, model: SepConv) -> None:
        super().__init__()
        self.network = copy.deepcopy(model.network).to(memory_format=torch.contiguous_format)
        for layer in self.network.modules():
            plain = {layers.Conv: nn.Conv2d, layers.PReLU: nn.PReLU, layers.Block: nn.Sequential}
            layer.__class__ = plain.get(type(layer), type(layer))

    def forward(self, *frames: Tensor) -> Tensor:
        network, skips = self.network, []
        x = torch.cat([network.stem(frame) for frame in InputNorm("joint_global").prepare(*frames)], 1)
        for block, residual in zip(network.encoder, network.residuals, strict=True):
            x = block(x)
            skips.append(x + residual(x))
        x = skips.pop()
        for block in network.decoder:
            x = block(x) + skips.pop()
        kernels = [output(head(upsample(x))) for head, output in zip(network.heads, network.head_outputs, strict=True)]
        masked = [
            F.pad(torch.cat([frame, torch.ones_like(frame[:, :1])], 1), [TAPS // 2] * 4, "replicate")
            for frame in frames
        ]
        total = sum(map(plain_sepconv, masked, kernels[:2], kernels[2:]))
        return total[:, :3] / total[:, 3:]


def in_bfloat16(model: SepConv, *frames: Tensor) -> Tensor:
    with devices.inference(frames[0].device, "bfloat16"):
        return model(*frames)


def at_512(model: SepConv, device: torch.device) -> None:
    frames, plain = torch.rand(2, 1, 3, 512, 512, device=device), Plain(model)
    expected, whole = plain(*frames), copy.copy(model)
    whole.strip_rows = 512
    contenders = {
        "plain": partial(plain, *frames),
        "float32": partial(model, *frames),
        "bfloat16": partial(in_bfloat16, model, *frames),
    }
    check("float32", contenders["float32"](), expected, 1e-4)
    check("bfloat16", contenders["bfloat16"](), expected, 3e-2)
    times = race(contenders, device, 3)
    print_row(
        ["512x512", "Seconds", f"Against {GFLOP_AT_512} GFLOP at {times['matmul']:.0f} GFLOP/s", "Speed against plain"],
        heading=True,
    )
    for name in contenders:
        print_row(
            [
                name,
                f"{times[name]:.3f}",
                f"{times[name] * times['matmul'] / GFLOP_AT_512:.2f}x",
                f"{times['plain'] / times[name]:.2f}x",
            ]
        )
    print(f"\nbfloat16 in hardware: {devices.has_bfloat16(device)}")
    print(f"Strips change the result by at most {(model(*frames) - whole(*frames)).abs().max():.1e}\n")


def quality(path: Path, data_root: Path, device: torch.device) -> None:
    scorer, benchmark = Scorer(sepconv_lab.load(path).to(device), device), open_benchmark("middlebury", data_root)
    for precision in ("float32", "bfloat16"):
        with devices.inference(device, precision):
            print(f"Middlebury PSNR in {precision}: {scorer.score(benchmark, [Ensemble()])[Ensemble()]['psnr']:.4f}")


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--trained", type=Path, help="a model whose PSNR to compare across precisions")
    parser.add_argument("--data-root", type=Path, default=Path("data"))
    arguments = parser.parse_args()
    introduce(arguments.device)
    operator_yardsticks(arguments.device)
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        save_model(Path(folder, "model.ckpt"), plus_plus(SepConv).build())
        full_size = sepconv_lab.load(folder).to(arguments.device)
        at_512(full_size, arguments.device)
        if arguments.trained:
            quality(arguments.trained, arguments.data_root, arguments.device)
