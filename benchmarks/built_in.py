"""The default model beside the other built-in ones: the figures of docs/model-card.md.

python benchmarks/built_in.py clips CLIPS/*.mp4 --every-second       real footage, with every second frame dropped
python benchmarks/built_in.py hard CLIPS/*.mp4 --every-second        fast discs, railings and flashes
python benchmarks/built_in.py scenes --picture scenes.webp           generated scenes, one difficulty at a time
python benchmarks/built_in.py animation --picture animation.webp     the README's
python benchmarks/built_in.py speed CLIP [--against CHECKOUT]        whole commands, against `crisp` or that version
"""

import argparse
import dataclasses
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean

import hard_cases
import numpy as np
import torch
from common import print_row
from motion import psnr, read
from PIL import Image, ImageDraw
from scipy import stats
from torch import Tensor

import sepconv_lab
from sepconv_lab.data.synthetic import HELD_OUT_TEXTURES, broadcast, overlays, staged
from sepconv_lab.data.triplets import to_floats
from sepconv_lab.evaluation.lpips import Lpips
from sepconv_lab.evaluation.pictures import to_pixels
from sepconv_lab.evaluation.protocol import quantise
from sepconv_lab.motion.flow import Flow
from sepconv_lab.utils.memory import reuse_freed_memory

KINDS = "steady", "accelerating", "overlaid", "compressed", "cartoon", "small and fast"
TIMES = -1, 0, 0.5, 1, 2
ROUNDS = 3  # Of a timed command, in turns with its rival.


def methods(model: str) -> dict[str, Callable[..., Tensor]]:
    """Each takes the frame before, the pair, and the frame after."""
    ours, crisp, compact, flow = *map(sepconv_lab.load, (model, "crisp", "compact")), Flow()
    return {
        "flow": lambda _, first, last, __: flow(first, last),
        "compact": lambda _, first, last, __: compact(first, last),
        "crisp": lambda before, first, last, after: crisp(first, last, before=before, after=after),
        "two frames": lambda _, first, last, __: ours(first, last),
        "four frames": lambda before, first, last, after: ours(first, last, before=before, after=after),
    }


def difference(ours: Sequence[float], theirs: Sequence[float], digits: int) -> str:
    low, high = stats.ttest_rel(ours, theirs).confidence_interval()
    return f"{(low + high) / 2:+.{digits}f} ± {(high - low) / 2:.{digits}f}"


def made_between(sources: list[Tensor], method: Callable[..., Tensor]) -> list[Tensor]:
    padded = [None, *sources, None]  # The ends have a neighbour on one side only.
    return [quantise(method(*padded[n : n + 4])) / 255 for n in range(len(sources) - 1)]


def converted(sources: list[Tensor], model: torch.nn.Module, grain: str) -> list[Tensor]:
    """As `interpolate` makes them, with its search for cuts and its grain."""
    pixels = [to_pixels(each[0]) for each in sources]
    frames = list(sepconv_lab.interpolate_frames(pixels, model=model, grain=grain))
    return [to_floats(each)[None] for each in frames[1:-1:2]]


def clips(options: argparse.Namespace) -> None:
    model, lpips, scores = sepconv_lab.load(options.model), Lpips(options.lpips_weights), defaultdict(list)
    rivals = {name: partial(made_between, method=method) for name, method in methods(options.model).items()}
    del rivals["four frames"]
    rivals["no grain"] = partial(converted, model=model, grain="off")
    rivals["default"] = partial(converted, model=model, grain="auto")
    for clip in options.clips:
        frames = read(clip, options.frames, options.short_side or None)
        for name in options.only or rivals:
            pairs = zip(rivals[name](frames[::2]), frames[1::2], strict=False)
            scores[name].append(np.mean([(psnr(*pair), lpips(*pair).item()) for pair in pairs], 0))
    scores = {name: np.array(each).T for name, each in scores.items()}
    print_row(["", "PSNR", "Against crisp", "Clips better", "LPIPS", "Against crisp", "Clips better"], heading=True)
    for name, (decibels, distances) in scores.items():
        theirs, their_distances = scores["crisp"]
        closer = difference(decibels, theirs, 2), (decibels > theirs).sum()
        share = distances.mean() / their_distances.mean() - 1
        nicer = f"{share:+.1%}, {difference(distances, their_distances, 4)}", (distances < their_distances).sum()
        print_row([name, f"{decibels.mean():.2f}", *closer, f"{distances.mean():.4f}", *nicer])


def hard(options: argparse.Namespace) -> None:
    """The mean over the pictures, and the lowest and highest."""
    pictures = list(enumerate(read(clip, 1, options.short_side or None)[0] for clip in options.clips))
    print_row(["", options.model, "crisp"], heading=True)
    cells = defaultdict(list)
    for model in map(sepconv_lab.load, (options.model, "crisp")):
        found = {}
        for width in (16, 24, 32):
            discs = [hard_cases.disc(model, each, width, widths, n) for n, each in pictures for widths in (2, 3)]
            found[f"disc of {width}"], found[f"both ends of its path, {width}"] = zip(*discs, strict=True)
        for case in (hard_cases.railings, hard_cases.flash):
            found[case.__name__] = [case(model, each, n) for n, each in pictures]
        for name, scores in found.items():
            cells[name].append(f"{fmean(scores):.2f} ({min(scores):.2f} to {max(scores):.2f})")
    for name, row in cells.items():
        print_row([name, *row])


def generated(kind: str, seed: int, side: int = 192) -> Tensor:
    """[5 times, 1, 3, H, W]. Every kind has the same scenes, from textures that no model was trained on."""
    generator = np.random.default_rng([7, seed])
    stage = broadcast.draw_scene(generator, side, side, 24, HELD_OUT_TEXTURES)
    if kind == "accelerating":
        stage = broadcast.unsteady(stage, generator, 0.3)
    if kind == "small and fast":
        things = [each for each in stage.layers if each.kind == "object"]
        things = [dataclasses.replace(each, radius=7, velocity=generator.normal(0, 30, 2)) for each in things]
        stage = dataclasses.replace(stage, layers=[stage.layers[0], *things])
    frames = staged.expose(broadcast.cartoon(stage) if kind == "cartoon" else stage, TIMES, side, side).clip(0, 255)
    if kind == "overlaid":
        frames = overlays.laid_over(frames, overlays.draw_overlay(generator, side, side))
    pixels = frames.round().astype(np.uint8)
    return to_floats(broadcast.compressed(pixels, 5) if kind == "compressed" else pixels)[:, None]


def scenes(options: argparse.Namespace) -> None:
    rivals, strips = methods(options.model), []
    print_row(["PSNR", *rivals], heading=True)
    for kind in KINDS:
        shots = [generated(kind, seed) for seed in range(40)]
        made = [[method(*shot[[0, 1, 3, 4]]) for method in rivals.values()] for shot in shots]
        scores = np.array([[psnr(each, shot[2]) for each in own] for shot, own in zip(shots, made, strict=True)])
        print_row([kind, *(f"{each:.2f}" for each in scores.mean(0))])
        hard = scores[:, [2, 4]].mean(1).argsort()[len(shots) // 4]  # Chosen alike for both models.
        truth, tiles = shots[hard][2], {}
        for name, frame in (("crisp", made[hard][2]), (options.model, made[hard][4])):
            tiles |= {name: frame, f"{name}'s error, times 5": 5 * (frame - truth).abs()}
        strips.append(np.vstack([labelled(*each) for each in ({kind: truth} | tiles).items()]))
    if options.picture:
        Image.fromarray(np.hstack(strips)).save(options.picture, quality=88)


def labelled(label: str, frame: Tensor) -> np.ndarray:
    image = Image.fromarray(to_pixels(frame[0]))
    ImageDraw.Draw(image).text((4, 2), label, "white", font_size=13, stroke_width=2, stroke_fill="black")
    return np.pad(np.array(image), ((1, 1), (1, 1), (0, 0)), constant_values=255)


def animation(options: argparse.Namespace) -> None:
    """Seven new frames between each two, forwards and back."""
    generator, side, count = np.random.default_rng([7, 11]), 192, 4
    stage = broadcast.draw_scene(generator, side, side, 10, HELD_OUT_TEXTURES)
    things = [each for each in stage.layers if each.kind == "object"]
    rigid = {"deformation": np.zeros((2, 2)), "bending": np.zeros((3, 3, 2)), "level": 0, "defocus": 0, "fading": 0}
    path = {"centre": np.array([48.0, 70]), "velocity": np.array([48.0, 14])}
    ball = dataclasses.replace(things[0], radius=9, colour=np.c_[np.zeros((3, 3)), [0.9, 1, 0.2]], **rigid, **path)
    stage = dataclasses.replace(stage, layers=[*stage.layers, ball], shutter=0)
    sources = list(staged.expose(stage, range(count), side, side).clip(0, 255).round().astype(np.uint8))
    columns = {"source": [each for each in sources for _ in range(8)]}
    columns |= {
        name: list(sepconv_lab.interpolate_frames(sources, model=name, factor=8)) for name in ("crisp", options.model)
    }
    steps = range(8 * (count - 1) + 1)
    first, *rest = (
        Image.fromarray(np.hstack([labelled(name, to_floats(frames[n])[None]) for name, frames in columns.items()]))
        for n in (*steps, *steps[-2:0:-1])
    )
    first.save(options.picture, save_all=True, append_images=rest, duration=60, loop=0, quality=70)


def command_cost(checkout: Path, *arguments: object) -> tuple[float, float]:
    """Seconds, and the peak GB."""
    command = [sys.executable, "-m", "sepconv_lab", "interpolate", "--overwrite", *map(str, arguments)]
    started = time.perf_counter()
    process = subprocess.Popen(
        command, env=os.environ | {"PYTHONPATH": str(checkout / "src")}, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed")
    return time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9


def speed(options: argparse.Namespace) -> None:
    here = Path(__file__).parents[1]
    rival = (options.model, options.against) if options.against else ("crisp", here)
    rivals = {options.model: (options.model, here), "there" if options.against else "crisp": rival}
    print_row(["", *(f"{name}, {unit}" for name in rivals for unit in ("s", "GB")), "Share of the time"], heading=True)
    with tempfile.TemporaryDirectory() as folder:
        for size, count in (("1280:720", 60), ("1920:1080", 30)):
            source = f"{folder}/in.mp4"
            for frames in (2, count):  # The first compiles the kernels.
                shape = ["-an", "-vf", f"scale={size}", "-frames:v", str(frames), "-y", source]
                subprocess.run(
                    ["ffmpeg", "-v", "error", "-stream_loop", "-1", "-i", options.clips[0], *shape], check=True
                )
                costs = defaultdict(list)
                for name, (model, checkout) in [*rivals.items()] * (1 if frames == 2 else ROUNDS):
                    costs[name].append(command_cost(checkout, source, "-o", f"{folder}/out.mp4", "--model", model))
            ours, theirs = (np.median(each, 0) for each in costs.values())
            cells = (f"{each:.2f}" for each in (*ours, *theirs))
            print_row([f"{count} frames of {size.replace(':', 'x')}", *cells, f"{ours[0] / theirs[0]:.2f}"])


if __name__ == "__main__":
    tasks = {
        "clips": clips,
        "hard": hard,
        "scenes": scenes,
        "animation": animation,
        "speed": speed,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=tasks)
    parser.add_argument("clips", type=Path, nargs="*")
    parser.add_argument("--model", default="swift")
    parser.add_argument("--every-second", action="store_true", help="only the 2nd, 4th, ... clip, in order of name")
    parser.add_argument("--short-side", type=int, default=360, help="larger frames are reduced; 0 keeps them")
    parser.add_argument("--frames", type=int, default=25, help="clips: how many to read of each")
    parser.add_argument("--only", nargs="+", metavar="ROW", help="clips: these rows alone, of which one is crisp")
    parser.add_argument("--lpips-weights", type=Path)
    parser.add_argument("--picture", type=Path)
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    arguments = parser.parse_args()
    arguments.clips = sorted(arguments.clips)[1::2] if arguments.every_second else arguments.clips
    reuse_freed_memory()
    with torch.no_grad():
        tasks[arguments.what](arguments)
