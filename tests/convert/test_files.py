"""Names, folders, memory, and everything that can go wrong with files."""

import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, pan, save_image
from PIL import Image


def listing():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def test_a_folder_is_read_in_numeric_order(convert, probe):
    for number in range(1, 121):
        save_image(Path(f"in/{number}.{'PNG' if number % 2 else 'png'}"), np.full((4, 4, 3), 2 * number, np.uint8))
    for stray in (".DS_Store", "._1.png", "notes.txt"):
        Path("in", stray).write_text("stray")
    convert("in", "-o", "out")
    made = sorted(Path("out").iterdir())
    assert (made[0].name, made[-1].name) == ("00000000.png", "00000239.png")
    assert [Image.open(path).getpixel((0, 0))[0] for path in made] == [*range(2, 241), 240]
    convert("in", "-o", "out.mp4", "--input-fps", 12, "--factor", 1)
    assert probe("out.mp4")["streams"][0]["r_frame_rate"] == "12/1"


@pytest.mark.parametrize(
    "name", ["李 é (1), 50% [a].mp4", "http:a%03d.MP4", "x" * 240 + ".mp4"], ids=["mixed", "protocol", "long"]
)
def test_unusual_names(make, convert, probe, name):
    convert(make(name), "-o", f"new/{name}")
    assert len(probe(f"new/{name}")["streams"][0]["times"]) == 12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.mp4 -o out.mp4", "no such file: absent.mp4"),
        ("text.mp4 -o out.mp4", "text.mp4 is not a video"),
        ("in.mp4 -o in.mp4 --overwrite", "is, or holds, the input"),
        ("in.mp4 -o link.mp4 --overwrite", "is, or holds, the input"),
        ("in.mp4 -o . --overwrite", "is, or holds, the input"),
        ("in.mp4 -o text.mp4", "add --overwrite"),
        ("in.mp4 -o mixed --overwrite", "not a frame of an earlier output"),
        ("in.mp4 -o text.mp4/out.mp4", "cannot write text.mp4/out.mp4"),
        ("in.mp4 -o out.mp5", "cannot write .mp5"),
        ("in.mp4 -o out.png", "needs two input images"),
        ("in.mp4 -o out.webm --codec h264", "cannot write 64x48 libx264 video in .webm"),
        ("in.mp4 -o out.mp4 --codec aac", "unknown codec"),
        ("in.mp4 -o out.mp4 --quality 99", "from 0 to 51"),
        ("in.mp4 -o out.mp4 --factor 2 --fps 60", "only one of"),
        ("in.mp4 -o out.mp4 --factor 0", "from 1 to 1024"),
        ("in.mp4 -o out.mp4 --factor 2.5", "whole number"),
        ("in.mp4 -o out.mp4 --fps 1e999999999", "must be a number"),
        ("in.mp4 -o out.mp4 --time 0.5", "--time is for"),
        ("in.mp4 -o out.mp4 --ensemble 3", "1, 2, 4, 8 or 16"),
        ("in.mp4 -o out.mp4 --device cuda:99", "unavailable"),
        ("in.mp4 -o out.mp4 --model in.mp4", "not a checkpoint"),
        ("in.mp4 -o out.mp4 --start 1:x", "seconds, MM:SS"),
        ("in.mp4 -o out.mp4 --start 2 --end 1", "must come after"),
        ("in.mp4 -o out.mp4 --start 9:00", "has no frames from 9:00.00"),
        ("in.mp4 -o out.mp4 --background puce", "must be a colour"),
        ("in.mp4 -o out.mp4 --fill-gaps", "numbered images"),
        ("in.mp4 -o out.mp4 --encoder-option slow", "KEY=VALUE"),
        ("in.mp4 -o - --format png", "a pipe takes a video"),
        ("f%04d.png -o out.mp4", "no such file"),
        ("in.mp4 -o out.mp4 --frobnicate", "unrecognized"),
        ("mixed -o out.mp4", "mixed/a.png is 64x48, and mixed/b.png is 8x6"),
        ("mixed/a.png mixed/b.png -o out.png", "mixed/a.png is 64x48, and mixed/b.png is 8x6"),
        ("mixed/a.png text.mp4 -o out.png", "text.mp4 is not an image"),
        ("mixed/a.png huge.ppm -o out.png", "past the limit"),
        ("huge.y4m -o out.mp4", "past the limit"),
        ("mixed/a.png -o out.mp4", "is one image"),
    ],
)
def test_bad_input_changes_nothing(make, refused, blender, arguments, message):
    Path("link.mp4").symlink_to(make("in.mp4"))
    Path("text.mp4").write_text("not a video")
    Path("huge.ppm").write_bytes(b"P6 9000 9000 255 ")
    Path("huge.y4m").write_bytes(b"YUV4MPEG2 W9000 H9000 F25:1 C420\nFRAME\n")
    save_image(Path("mixed/a.png"), pan(0, 1)[0])
    save_image(Path("mixed/b.png"), pan(0, 1, 6, 8)[0])
    before = listing()
    assert message in refused("interpolate", "--model", blender, *arguments.split())
    assert listing() == before


@pytest.mark.parametrize(
    ("name", "options"),
    [("in.mp4", ()), ("in.mp4", ("-movflags", "+faststart")), ("in.mkv", ()), ("in.avi", ()), ("in.gif", ())],
)
def test_truncated_input_is_refused_before_the_model_is_loaded(make, refused, name, options):
    path = Path(make(name, *options, frames=100, size="128x96"))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    line = refused("interpolate", name, "-o", "out.mp4", "--model", "absent")
    assert "truncated" in line or "damaged" in line
    assert list(listing()) == [path]


def test_overwrite_replaces_an_earlier_output(make, convert, probe):
    for output in ("out.mp4", "frames"):
        convert(make("in.mp4"), "-o", output, "--factor", 4)
        convert("in.mp4", "-o", output, "--overwrite")
    assert len(probe("out.mp4")["streams"][0]["times"]) == len(list(Path("frames").iterdir())) == 12


@pytest.mark.parametrize(("number", "output"), [(signal.SIGINT, "out.mp4"), (signal.SIGTERM, "frames")])
@pytest.mark.slow
def test_an_interruption_leaves_the_old_output_alone(make, blender, number, output, monkeypatch):
    model = "compact" if number == signal.SIGINT else blender  # The first has workers to stop.
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    make("in.mp4", frames=2000)
    Path("out.mp4").write_text("old")
    before = listing()
    command = [*COMMAND, "interpolate", "in.mp4", "-o", output, "--model", model, "--overwrite"]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        while process.poll() is None and not list(Path().glob(".*.partial")):
            time.sleep(0.01)
        time.sleep(0.5)
        process.send_signal(number)
        err = process.communicate()[1]
    if kept := re.search(r"The finished work is kept in (\S+):", err):  # On a busy machine, stopping takes that long.
        shutil.rmtree(kept[1])
    assert (process.returncode, err.splitlines()[-1], listing()) == (130, "error: interrupted", before)


PEAKS = """
import resource, sys, sepconv_lab
for name in ("short", "long"):
    sepconv_lab.interpolate_file(f"{name}.mp4", f"{name}-out.mp4", model=lambda first, last: (first + last) / 2)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
import sepconv_lab.cli.interpolate
assert not {"pytorch_lightning", "wandb", "hydra"} & set(sys.modules)
"""


@pytest.mark.slow
def test_memory_does_not_grow_with_length(make):
    for name, frames in (("short.mp4", 100), ("long.mp4", 1000)):
        make(name, "-pix_fmt", "yuv420p", "-preset", "ultrafast", frames=frames, size="256x160")
    short, long = map(int, subprocess.check_output([sys.executable, "-c", PEAKS], text=True).split())
    assert long < 1.05 * short  # Keeping the frames, even as YUV, would add over a tenth.
