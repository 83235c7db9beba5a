"""What the motion prior buys, and what it costs.

python benchmarks/motion.py thirds CLIPS/*.mp4           t=1/3 made directly, against repeated halving
python benchmarks/motion.py pans CLIP --without RUN      PSNR against the size of the motion, as a plot
python benchmarks/motion.py race CLIPS/*.mp4             the whole command against FFmpeg's minterpolate
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
import time
from fractions import Fraction
from pathlib import Path
from statistics import fmean, median

import torch
import torch.nn.functional as F
from common import print_row
from scipy import stats
from torch import Tensor

import sepconv_lab
from sepconv_lab.data.triplets import to_floats
from sepconv_lab.evaluation.protocol import SCORES, quantise
from sepconv_lab.inference.baselines import blend
from sepconv_lab.inference.recursion import DEFAULT_TOLERANCE, RecursiveInterpolator
from sepconv_lab.media.video import decode_rgb
from sepconv_lab.motion.flow import Flow
from sepconv_lab.utils.memory import reuse_freed_memory

MINTERPOLATE = "minterpolate=fps=50:mi_mode=mci:mc_mode=aobmc:me_mode=bidir:vsbmc=1"


def psnr(found: Tensor, truth: Tensor) -> float:
    return SCORES["psnr"](quantise(found), quantise(truth)).item()


def read(clip: Path, count: int, short_side: int | None) -> list[Tensor]:
    return [to_floats(frame)[None] for frame in itertools.islice(decode_rgb(clip, short_side), count)]


def compare(names: tuple[str, str], scores: list[tuple[float, float]]) -> None:
    ours, theirs = zip(*scores, strict=True)
    low, high = stats.ttest_rel(ours, theirs).confidence_interval()
    print(
        f"{names[0]} {fmean(ours):.2f} dB, {names[1]} {fmean(theirs):.2f} dB: {(low + high) / 2:+.2f} ± "
        f"{(high - low) / 2:.2f}, better on {sum(a > b for a, b in scores)} of {len(scores)} clips"
    )


def thirds(options: argparse.Namespace) -> None:
    model, scores, seconds = sepconv_lab.load(options.model), [], [0.0, 0.0]
    ways = (
        lambda first, last: model(first, last, 1 / 3),
        lambda first, last: RecursiveInterpolator(first, last, model).at(Fraction(1, 3), DEFAULT_TOLERANCE),
    )
    ways[0](*torch.rand(2, 1, 3, 128, 128))  # Compiles the kernels.
    for clip in options.clips:
        first, truth, _, last = read(clip, 8, options.short_side)[-4:]
        found = []
        for index, way in enumerate(ways):
            started = time.perf_counter()
            found.append(way(first, last))
            seconds[index] += time.perf_counter() - started
        scores.append(tuple(psnr(each, truth) for each in found))
    compare(("direct", "halving"), scores)
    print(f"direct {seconds[0]:.1f} s, halving {seconds[1]:.1f} s: {seconds[1] / seconds[0]:.1f} times as long")


def pans(options: argparse.Namespace) -> None:
    import matplotlib.pyplot as plt

    model, sizes = sepconv_lab.load(options.model), (2, 6, 12, 24, 48, 80, 120, 180, 260)
    (picture,) = read(options.clips[0], 1, None)
    picture = F.interpolate(picture, (900, 1600), mode="bicubic", antialias=True).mul(255).round().clamp(0, 255) / 255

    def pan(size: int, t: float) -> tuple[Tensor, ...]:
        return tuple(picture[..., 90:810, left : left + 1280] for left in (0, round(t * size), size))

    first, truth, last = pan(120, 0.25)
    for name, method in (("model", model), ("flow", Flow())):
        print(f"120 pixels at t=0.25, {name}: {psnr(method(first, last, 0.25), truth):.2f} dB")
    methods = {"with the motion prior": model, "flow, no network": Flow(), "blend": blend}
    methods |= {"without the motion prior": sepconv_lab.load(options.without)} if options.without else {}
    figure, axes = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    print_row(["Pixels", *sizes], heading=True)
    for name, method in methods.items():
        scores = [psnr(method(a, b), truth) for a, truth, b in (pan(size, 0.5) for size in sizes)]
        print_row([name, *(f"{score:.1f}" for score in scores)])
        axes.semilogx(sizes, scores, "o-", label=name, markersize=4)
    axes.set_xticks(sizes, list(map(str, sizes)))
    axes.set(xlabel="Pan between two 1280x720 frames, in pixels", ylabel="PSNR at the midpoint, dB")
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(options.plot, dpi=110)


def race(options: argparse.Namespace) -> None:
    """Each converts a short and a long cut of a clip. The difference leaves out the time that it takes to start."""
    print_row(["Clip", "Frames", "Ours, s a frame", "minterpolate", "Ratio", "Ours, s in all", "minterpolate"], True)
    for clip in options.clips:
        count = len(read(clip, 60, 64))
        if count < 20:
            sys.exit(f"{clip} has {count} frames, and a race needs at least 20")
        times = conversion_times(clip, (4, count), options.model)
        ours, theirs = ((long - short) / (count - 4) for short, long in times)
        rates = (f"{each:.2f}" for each in (ours, theirs, ours / theirs))
        print_row([clip.stem, count, *rates, *(f"{long:.1f}" for _, long in times)])


def conversion_times(clip: Path, counts: tuple[int, int], model: str) -> list[list[float]]:
    """Our median seconds for each count of frames at 640x480, and then minterpolate's."""
    ffmpeg = ["ffmpeg", "-v", "error", "-nostdin", "-y", "-i"]
    with tempfile.TemporaryDirectory() as folder:
        out = f"{folder}/out.mp4"
        ours = [sys.executable, "-m", "sepconv_lab", "interpolate", "--model", model, "--overwrite"]
        commands = (
            lambda cut: [*ours, cut, "-o", out],
            lambda cut: [*ffmpeg, cut, "-vf", MINTERPOLATE, "-crf", "16", out],
        )
        for count in counts:
            shape = ["-an", "-vf", "scale=640:480,setpts=N/25/TB", "-r", "25", "-frames:v", str(count), "-crf", "14"]
            subprocess.run([*ffmpeg, clip, *shape, f"{folder}/{count}.mp4"], check=True)
        times: dict[tuple[object, int], list[float]] = {}
        for _, command, count in itertools.product(range(3), commands, counts):
            started = time.perf_counter()
            subprocess.run(command(f"{folder}/{count}.mp4"), check=True, capture_output=True)
            times.setdefault((command, count), []).append(time.perf_counter() - started)
    return [[median(times[command, count]) for count in counts] for command in commands]


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (thirds, pans, race)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=tasks)
    parser.add_argument("clips", type=Path, nargs="+")
    parser.add_argument("--model", default="swift")
    parser.add_argument("--short-side", type=int, default=360, help="thirds: larger frames are reduced")
    parser.add_argument("--every-second", action="store_true", help="only the 2nd, 4th, ... clip, in order of name")
    parser.add_argument("--without", help="pans: a model without the prior")
    parser.add_argument("--plot", default="pans.png")
    arguments = parser.parse_args()
    arguments.clips = sorted(arguments.clips)[1::2] if arguments.every_second else arguments.clips
    reuse_freed_memory()
    tasks[arguments.what](arguments)
