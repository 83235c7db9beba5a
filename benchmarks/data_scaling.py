"""Start-up time and peak memory of a short run, on some clips and on ten times as many.

    python benchmarks/data_scaling.py CLIPS/*.mp4 [--short-side 256]

The larger set is made of copies that differ in their last bytes, so each is decoded and cached by itself.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def measure(folder: Path, name: str, short_side: int, seed: int) -> str:
    settings = f"+ablation=kernel_norm data=videos data.short_side={short_side} seed={seed}"
    settings += " trainer.max_steps=20 benchmarks=[] wandb.mode=disabled"
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "sepconv_lab", *settings.split(), f"data.root={name}"],
        cwd=folder,
        env=os.environ | {"SEPCONV_LAB_CACHE": str(folder / "cache")},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )
    summary = next((line for line in process.stderr if "parameters on" in line), None)
    start_up = time.perf_counter() - started
    rest = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status or summary is None:
        sys.exit(rest or "the run failed")
    data = summary.partition("parameters on ")[2].strip()
    return f"start-up {start_up:.1f} s, peak {usage.ru_maxrss * 1024 / 1e6:.0f} MB; {data}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clips", type=Path, nargs="+", help="MP4 files")
    parser.add_argument("--short-side", type=int, default=256)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        for times in (1, 10):
            (data := Path(temporary, f"x{times}")).mkdir()
            for copy in range(times):
                for clip in arguments.clips:
                    (data / f"{copy}-{clip.name}").write_bytes(clip.read_bytes() + b"\0\0\0\x09free" + bytes([copy]))
            for seed, cache in enumerate(("first run", "cached")):
                print(f"{times}x, {cache}: {measure(data.parent, data.name, arguments.short_side, seed)}", flush=True)
