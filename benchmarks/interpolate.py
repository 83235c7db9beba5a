"""What `sepconv-lab interpolate` adds to its model: in quality, time and memory.

python benchmarks/interpolate.py quality MODEL CLIPS/*.mp4   drop every second frame, and restore it
python benchmarks/interpolate.py speed MODEL CLIP            the whole command against the model alone
"""

import argparse
import itertools
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path
from statistics import fmean

import av
import numpy as np
import torch

import sepconv_lab
from sepconv_lab.__main__ import main as sepconv_lab_main
from sepconv_lab.data.triplets import to_floats
from sepconv_lab.evaluation.pictures import to_pixels
from sepconv_lab.media.video import decode_frames
from sepconv_lab.utils.memory import reuse_freed_memory

ACCURATE = 0x40000 | 0x2000 | 0x4000 | 0x20  # swscale's accurate rounding, full chroma and area flags.


def write(path: Path, frames: Iterable[av.VideoFrame], codec: str) -> None:
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, 25, {"preset": "ultrafast"} if codec == "libx264" else {})
        for index, frame in enumerate(frames):
            if index == 0:
                stream.width, stream.height, stream.pix_fmt = frame.width, frame.height, "yuv420p"
                stream.codec_context.colorspace, stream.codec_context.color_range = frame.colorspace, frame.color_range
            frame.pts, frame.time_base = index, Fraction(1, 25)
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))


def rgb(frame: av.VideoFrame) -> np.ndarray:
    return frame.to_ndarray(format="rgb24", interpolation=ACCURATE)


def psnr(found: av.VideoFrame, truth: av.VideoFrame) -> float:
    return float(10 * np.log10(255**2 / max(np.square(rgb(found).astype(np.float32) - rgb(truth)).mean(), 1e-10)))


def quality(model: Path, clips: list[Path], count: int, folder: Path) -> None:
    network, scores, held = sepconv_lab.load(model), [], 0
    for clip in clips:
        frames = list(itertools.islice(decode_frames(clip), count))
        write(folder / "half.mkv", frames[::2], "ffv1")
        if sepconv_lab_main(
            [
                "interpolate",
                str(folder / "half.mkv"),
                "-o",
                str(folder / "out.mkv"),
                "--model",
                str(model),
                "--codec",
                "ffv1",
                "--precision",
                "float32",
                "--device",
                "cpu",
                "--overwrite",
            ]
        ):
            sys.exit(1)
        half, restored = (list(decode_frames(folder / name)) for name in ("half.mkv", "out.mkv"))
        for index, (first, last) in enumerate(itertools.pairwise(half)):
            direct = av.VideoFrame.from_ndarray(
                to_pixels(network(*(to_floats(rgb(each))[None] for each in (first, last)))[0]).copy(), "rgb24"
            )
            coding = {
                "dst_colorspace": first.colorspace if first.colorspace == 1 else 5,
                "dst_color_range": first.color_range or 1,
            }
            direct = direct.reformat(format="yuv420p", interpolation=ACCURATE, **coding)
            held += np.array_equal(restored[2 * index + 1].to_ndarray(), first.to_ndarray())
            scores.append([psnr(each, frames[2 * index + 1]) for each in (restored[2 * index + 1], direct)])
    command, alone = map(fmean, zip(*scores, strict=True))
    print(f"{len(scores)} frames ({held} held): command {command:.3f} dB, model alone {alone:.3f} dB")


def speed(model: Path, clip: Path, count: int, size: str | None, device: str, folder: Path) -> None:
    width, height = map(int, size.split("x")) if size else (None, None)
    write(
        folder / "in.mp4",
        (frame.reformat(width, height) for frame in itertools.islice(decode_frames(clip), count)),
        "libx264",
    )
    started = time.perf_counter()
    process = subprocess.Popen(
        [
            sys.executable,
            "-m",
            "sepconv_lab",
            "interpolate",
            folder / "in.mp4",
            "-o",
            folder / "out.mp4",
            "--model",
            model,
            "--precision",
            "float32",
            "--device",
            device,
        ],
        stderr=subprocess.PIPE,
        text=True,
    )
    log = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    wall = time.perf_counter() - started
    if status:
        sys.exit(log)
    inside = float(re.search(r"([\d.]+) s in the model", log)[1])
    peak = usage.ru_maxrss * 1024 / 1e9
    print(f"{count} frames in {wall:.1f} s, {inside / wall:.0%} of it in the model; peak {peak:.2f} GB")
    if not size:  # Decoding and encoding share the cores, and so slow the model down. This counts that against them.
        reuse_freed_memory()
        network, frame = sepconv_lab.load(model), to_floats(rgb(next(decode_frames(clip))))[None]
        times = []
        for _ in range(4):
            started = time.perf_counter()
            network(frame, torch.roll(frame, 1, 3))
            times.append(time.perf_counter() - started)
        print(f"The model with the cores to itself would take {fmean(times[1:]) * (count - 1) / wall:.0%} of that time")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["quality", "speed"])
    parser.add_argument("model", type=Path)
    parser.add_argument("clips", type=Path, nargs="+")
    parser.add_argument("--frames", type=int, default=5, help="of each clip")
    parser.add_argument("--size", help="for speed: resize the clip first, such as to 3840x2160")
    parser.add_argument("--device", default="cpu", help="for speed")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        if arguments.what == "quality":
            quality(arguments.model, arguments.clips, arguments.frames, Path(temporary))
        else:
            speed(
                arguments.model, arguments.clips[0], arguments.frames, arguments.size, arguments.device, Path(temporary)
            )
