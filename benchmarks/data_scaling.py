"""Start-up time and peak memory of a short run, on many small clips and on ten times as many.

    python benchmarks/data_scaling.py [--clips 300]

The clips are copies that differ in their last bytes, so each is decoded and cached by itself. They are small so that
what grows with their number shows beside the decoding.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import av
import numpy as np
from common import print_row
from interpolate import write


def measure(folder: Path, name: str, seed: int) -> tuple[str, str]:
    settings = f"+ablation=kernel_norm scale=smoke data=videos data.root={name} seed={seed}"
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "sepconv_lab", *settings.split(), "benchmarks=[]", "wandb.mode=disabled"],
        cwd=folder,
        env=os.environ | {"SEPCONV_LAB_CACHE": str(folder / "cache")},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )
    log = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(log)
    return f"{time.perf_counter() - started:.1f}", f"{usage.ru_maxrss * 1024 / 1e6:.0f}"


def search_seconds(data: Path, name: str) -> str:
    """What it adds to opening clips that are cached. The first time, it also reads the benchmark."""
    from sepconv_lab.data.benchmark_frames import BenchmarkFrames
    from sepconv_lab.data.benchmarks.catalogue import open_benchmark
    from sepconv_lab.data.videos import video_data

    os.environ["SEPCONV_LAB_CACHE"] = str(data.parent / "cache")
    benchmark = open_benchmark(name, Path(os.environ.get("SEPCONV_LAB_DATA", "data")))
    times = []
    for benchmarks in ([], [benchmark], [benchmark]):
        started = time.perf_counter()
        video_data(data, 16, benchmark_frames=BenchmarkFrames(benchmarks))
        times.append(time.perf_counter() - started)
    return f"{times[1] - times[0]:.1f} seconds the first time, and then {times[2] - times[0]:.1f}"


def small_clip(path: Path) -> bytes:
    scene = np.random.default_rng(0).integers(0, 256, (16, 24, 3), np.uint8).repeat(8, 0).repeat(8, 1)
    write(path, (av.VideoFrame.from_ndarray(scene[:96, n : n + 128].copy(), "rgb24") for n in range(8)), "libx264")
    return path.read_bytes()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--clips", type=int, default=300)
    parser.add_argument("--benchmark", help="also time the search for its frames among the clips, such as ucf101")
    options = parser.parse_args()
    fewer = options.clips
    print_row(["Clips", "First run, seconds", "Peak MB", "Cached, seconds", "Peak MB"], heading=True)
    with tempfile.TemporaryDirectory() as temporary:
        clip = small_clip(Path(temporary, "clip.mp4"))
        for count in (fewer, 10 * fewer):
            (data := Path(temporary, f"clips{count}")).mkdir()
            for n in range(count):
                (data / f"{n}.mp4").write_bytes(clip + b"\0\0\0\x10free" + (count + n).to_bytes(8, "big"))
            print_row([f"{count:,}", *measure(data.parent, data.name, 0), *measure(data.parent, data.name, 1)])
        if options.benchmark:
            print(f"\nThe search for {options.benchmark}'s frames: {search_seconds(data, options.benchmark)}")
