"""Inputs are made by the FFmpeg program, and outputs are read by it."""

import json
import shlex
import subprocess
from fractions import Fraction

import numpy as np
import pytest
import torch
from helpers import tiny_model

from sepconv_lab.checkpoints.model_files import save_model


@pytest.fixture(scope="session")
def blender(tmp_path_factory):
    """A real model whose kernels average the two frames, so that every output is known."""
    model = tiny_model(delayed_padding=True, network=True, kernel_norm=True, kernel_size=3)
    with torch.no_grad():
        for layer in model.network.head_outputs:
            layer.weight.zero_()
    save_model(path := tmp_path_factory.mktemp("model") / "model.ckpt", model)
    return path


@pytest.fixture
def convert(lab, blender):
    return lambda *arguments: lab("interpolate", "--model", blender, "--precision", "float32", *arguments)


@pytest.fixture
def make(ffmpeg, lab):
    def make(name, *options, size="64x48", rate=25, frames=6, inputs=()):
        ffmpeg(
            "-f",
            "lavfi",
            "-i",
            f"testsrc=size={size}:rate={rate},trim=end_frame={frames}",
            *inputs,
            *options,
            f"file:{name}",
        )
        return name

    return make


@pytest.fixture
def probe(ffmpeg):
    def probe(name):
        sections = ["-show_streams", "-show_format", "-show_chapters", "-show_packets"]
        found = json.loads(
            subprocess.check_output(["ffprobe", "-v", "error", "-of", "json", *sections, f"file:{name}"])
        )
        for stream in found["streams"]:
            stream["times"] = sorted(
                float(each["pts_time"])
                for each in found["packets"]
                if each["stream_index"] == stream["index"] and "pts_time" in each
            )
        return found

    return probe


@pytest.fixture
def decode(ffmpeg, tmp_path_factory):
    def decode(name, pixel_format="rgb24", *options):
        """One row of samples for each frame."""
        output = "-map", "0:v:0", "-fps_mode", "passthrough", *options, "-pix_fmt", pixel_format, "-f"
        listing = tmp_path_factory.getbasetemp() / "frames.txt"
        samples = ffmpeg("-i", f"file:{name}", *output, "framecrc", listing, *output, "rawvideo", "-")
        count = sum(not line.startswith("#") for line in listing.read_text().splitlines())
        return np.frombuffer(samples, "<u2" if pixel_format.endswith("le") else "u1").reshape(count, -1).astype(int)

    return decode


@pytest.fixture
def run(ffmpeg, lab):
    """FFmpeg, with a command line as one would type it. T is a test picture of 2 seconds, and A a tone."""
    names = {"T": "-f lavfi -i testsrc2=s=128x96:r=25:d=2", "A": "-f lavfi -i sine=d=2:r=48000"}
    return lambda command: ffmpeg(*shlex.split(" ".join(names.get(word, word) for word in command.split(" "))))


@pytest.fixture
def times(ffmpeg):
    def times(name):
        """When FFmpeg shows each frame, and then when the last one ends."""
        arguments = "-copyts", "-i", f"file:{name}", "-map", "0:v:0", "-fps_mode", "passthrough", "-enc_time_base", "-1"
        lines = ffmpeg(*arguments, "-f", "framecrc", "-").decode().splitlines()
        tick = Fraction(next(line for line in lines if line.startswith("#tb")).split()[-1])
        found = [float(int(line.split(",")[2]) * tick) for line in lines if not line.startswith("#")]
        return np.array([*found, 2 * found[-1] - found[-2]])

    return times


@pytest.fixture
def listen(ffmpeg):
    def listen(name):
        """Its first sound track at 8 kHz, from time zero, where its timestamps put it."""
        resampled = "aresample=8000:async=1:first_pts=0:min_hard_comp=0.001"
        arguments = "-copyts", "-i", f"file:{name}", "-map", "0:a:0", "-af", resampled, "-ac", 1
        return np.frombuffer(ffmpeg(*arguments, "-f", "f32le", "-"), "<f4")

    return listen
