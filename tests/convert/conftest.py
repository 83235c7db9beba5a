"""Inputs are made by the FFmpeg program, and outputs are read by it."""

import json
import subprocess

import numpy as np
import pytest
import torch
from helpers import tiny_model

from sepconv_lab.models.checkpoint import save_model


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
def decode(ffmpeg):
    def decode(name, pixel_format="rgb24", *options):
        """One row of samples for each frame."""
        arguments = (
            "-i",
            f"file:{name}",
            "-map",
            "0:v:0",
            "-fps_mode",
            "passthrough",
            *options,
            "-pix_fmt",
            pixel_format,
            "-f",
        )
        count = sum(not line.startswith(b"#") for line in ffmpeg(*arguments, "framecrc", "-").splitlines())
        return (
            np.frombuffer(ffmpeg(*arguments, "rawvideo", "-"), "<u2" if pixel_format.endswith("le") else "u1")
            .reshape(count, -1)
            .astype(int)
        )

    return decode
