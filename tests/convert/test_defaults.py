"""With no flags, a conversion does what the file itself says."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import OpenEXR
import pytest
import skimage.data
import torch
from helpers import pan, save_clip, save_image
from PIL import Image

import sepconv_lab
from sepconv_lab.inference import devices
from sepconv_lab.inference.baselines import blend

LOSSLESS = "--codec", "ffv1"


def photographed(count, step=3):
    """A pan over a photograph."""
    return [skimage.data.coffee()[100:196, 100 + step * n : 228 + step * n].copy() for n in range(count)]


@pytest.mark.parametrize("order", ["top", "bottom"])
@pytest.mark.parametrize("codec", ["libx264 -crf 8 -flags +ildct+ilme", "huffyuv -field_order {0}{0}"])
def test_marked_fields_are_deinterlaced(run, convert, decode, order, codec):
    save_clip(Path("truth.mkv"), photographed(12))
    weave = f"format=yuv422p,tinterlace=interleave_{order},setfield={order[0]}ff"
    run(f"-i truth.mkv -vf {weave} -c:v {codec.format(order[0])} in.mkv")
    assert "each field becomes a frame" in convert("in.mkv", "-o", "default.mkv", *LOSSLESS).err
    assert np.abs(decode("default.mkv", "gray") - decode("truth.mkv", "gray")).mean() < 3
    assert "interlace" not in convert("in.mkv", "-o", "combed.mkv", "--no-deinterlace", *LOSSLESS).err
    assert np.array_equal(decode("combed.mkv", "gray")[::2], decode("in.mkv", "gray"))


def test_marked_fields_in_a_pipe_lose_no_frame(run, decode, blender):
    save_clip(Path("truth.mkv"), photographed(30))
    run("-i truth.mkv -vf format=yuv420p,interlace=lowpass=off -crf 8 -flags +ildct+ilme in.mkv")
    command = [sys.executable, "-m", "sepconv_lab", "interpolate", "-", "-o", "out.mkv", "--model", blender, *LOSSLESS]
    subprocess.run(command, input=Path("in.mkv").read_bytes(), check=True)
    assert np.abs(decode("out.mkv", "gray") - decode("truth.mkv", "gray")).mean() < 3


@pytest.mark.parametrize("step", [1, 6])
def test_whole_frames_that_are_marked_as_fields_keep_their_lines(run, convert, decode, step):
    save_clip(Path("whole.mkv"), photographed(8, step))
    run("-i whole.mkv -vf format=yuv420p,setfield=tff -crf 18 -flags +ildct+ilme in.mp4")
    convert("in.mp4", "-o", "out.mkv", *LOSSLESS)
    assert np.array_equal(decode("out.mkv", "yuv420p")[::2], decode("in.mp4", "yuv420p"))


def test_fields_are_found_after_a_still_start(run, convert):
    frames = photographed(30)
    save_clip(Path("truth.mkv"), [frames[0]] * 40 + frames)
    run("-i truth.mkv -vf format=yuv420p,interlace=lowpass=off -crf 8 -flags +ildct+ilme in.mp4")
    assert "each field becomes a frame" in convert("in.mp4", "-o", "out.mp4").err


@pytest.mark.parametrize(("name", "default"), [("in.mkv", 1), ("in.mkv", 0), ("in.mp4", 0)])
def test_a_thumbnail_track_is_not_the_film(run, convert, decode, name, default):
    marks = f"-disposition:v:{default} default -disposition:v:{1 - default} 0"
    run(f"-f lavfi -i color=red:s=256x192:r=25:d=0.04 -t 0.4 T -map 0 -map 1 -c:v libx264 {marks} {name}")
    convert(name, "-o", "out.mkv")
    assert decode("out.mkv", "gray").shape == (20, 128 * 96)


@pytest.mark.parametrize(
    "patterns",
    [
        ("shot.%04d.png", "shot.%04d.z.png"),
        ("beauty_%03d.png", "depth_%03d.tif"),
        ("shot.%04d.aov1.png", "shot.%04d.aov2.png"),
        ("cam1_%04d.png", "cam2_%04d.png"),
    ],
)
def test_two_sequences_in_a_folder_are_refused_by_name(refused, convert, patterns):
    for pattern in patterns:
        for number, pixels in enumerate(pan(0, 3, 16, 16), 1):
            save_image(Path("in", pattern % number), pixels)
    line = refused("interpolate", "in", "-o", "out/")
    assert all(pattern in line for pattern in patterns)
    assert "6 frames from 3" in convert(f"in/{patterns[0]}", "-o", "out/").err
    if patterns[0].startswith("shot"):
        assert "two sequences" in refused("interpolate", "in/*.png", "-o", "both/")


def test_photographs_named_by_their_time_are_one_sequence(convert):
    for time, pixels in zip(("12-00-00", "12-00-30", "12-01-00", "12-01-30"), pan(0, 4, 16, 16), strict=True):
        save_image(Path(f"in/2024-05-01T{time}.png"), pixels)
    assert "8 frames from 4" in convert("in", "-o", "out/").err


def test_a_batch_replaces_nothing(lab, make, blender, decode):
    for folder in ("in", "other", "out"):
        Path(folder).mkdir()
    make("in/a.mp4"), make("in/b.mp4"), make("other/a.mp4", frames=2)
    Path("out/b.mp4").touch()
    flags = "-o", "out", "--model", blender
    assert "b.mp4 exists, and is not an output of ours" in lab("interpolate", "in", *flags, status=1).err
    make("in/a.mp4", frames=9)
    for changed in ("in", "other"):
        assert "made with another input" in lab("interpolate", changed, *flags, status=1).err
    assert (len(decode("out/a.mp4")), Path("out/b.mp4").read_bytes()) == (12, b"")


def test_only_our_own_models_run_in_half_precision_unasked(monkeypatch, blender):
    monkeypatch.setattr(devices, "has_bfloat16", lambda device: True)
    seen, real = [], devices.inference
    monkeypatch.setattr(devices, "inference", lambda device, name: seen.append(name) or real(device, "float32"))
    for model, precision in ((lambda a, b: (a + b) / 2, "auto"), (blend, "bfloat16"), (blender, "auto")):
        list(sepconv_lab.interpolate_frames(pan(0, 2), model=model, precision=precision))
    assert seen == ["float32", "bfloat16", "bfloat16"]


def test_two_runs_give_the_same_h264_file(make, convert):
    make("in.mp4", "-pix_fmt", "yuv420p", size="160x96", frames=40)
    for name in "ab":
        convert("in.mp4", "-o", f"{name}.mp4")
    assert Path("a.mp4").read_bytes() == Path("b.mp4").read_bytes()


@pytest.mark.skipif(sys.platform != "linux", reason="the policy is Linux's")
def test_threads_that_an_encoder_makes_real_time_are_set_back(monkeypatch, make, convert):
    """Where the system forbids that, as it does to all but root, a stand-in has the encoder's threads."""
    policies, before = {}, os.sched_getscheduler(0)
    monkeypatch.setattr(
        os, "sched_getscheduler", lambda thread: policies.get(thread, os.SCHED_FIFO if thread else before)
    )
    monkeypatch.setattr(os, "sched_setscheduler", lambda thread, policy, _: policies.update({thread: policy}))
    convert(make("in.mp4"), "-o", "out.mp4")
    assert set(policies.values()) == {before}


@pytest.mark.skipif(sys.platform != "linux", reason="the policy is Linux's")
def test_av1_leaves_no_thread_at_real_time(make, convert):
    convert(make("in.mp4", size="128x96"), "-o", "out.mp4", "--codec", "av1")
    assert os.SCHED_FIFO not in {os.sched_getscheduler(int(each.name)) for each in Path("/proc/self/task").iterdir()}


def held(frames):
    made = list(sepconv_lab.interpolate_frames(frames, model=lambda *pair: blend(*pair) + torch.tensor(0.1)))
    return [n for n, (new, old) in enumerate(zip(made[1:-1:2], frames[:-1], strict=True)) if np.array_equal(new, old)]


def scene(left, figure):
    """A view of a wide photograph, with a figure at some place in it."""
    view = Image.fromarray(skimage.data.coffee()[100:244, left : left + 256])
    view.paste(Image.fromarray(skimage.data.astronaut()[30:190:2, 170:280:2]), (figure, 50))
    return np.array(view)


def test_a_jump_within_one_scene_is_held():
    assert held([scene(0, place) for place in (20, 22, 24, 120, 122, 124)]) == [2]
    assert held([scene(0, place) for place in (20, 120, 122, 124)]) == [0]


def test_a_whip_pan_and_drawings_on_twos_are_not():
    assert held([scene(left, 100) for left in np.cumsum([0, 2, 2, 20, 50, 60, 50, 20, 2])]) == []
    repeats = [1, 3, 5]
    assert held([scene(0, place) for place in (2, 20, 20, 38, 38, 56, 56, 74)])[-3:] == repeats


def box(left, top, right, bottom):
    return np.array([left, top], np.int32), np.array([right - 1, bottom - 1], np.int32)


def render(t, window):
    """Each channel moves by 4 pixels a frame."""
    y, x = np.mgrid[window[1] : window[3], window[0] : window[2]]
    wave = (0.3 + 0.2 * np.sin((x - 4 * t) / 4) * np.cos(y / 5) + 0.08 * np.sin((x - 4 * t + y) / 2.3)).astype("f4")
    channels = {name: wave.astype("f2") for name in "RGB"} | {"diffuse.R": wave / 2, "Z": 100 * wave}
    return channels | {"id": np.full(wave.shape, 2**31 + int(t), "u4"), "sky": np.full(wave.shape, np.inf, "f4")}


HEADER = {"owner": "me", "pixelAspectRatio": 2.0, "chromaticities": (0.75, 0.25, 0.125, 0.875, 0.125, 0.0, 0.25, 0.375)}


def save_renders(windows):
    Path("in").mkdir()
    for t, window in enumerate(windows):
        header = HEADER | {"dataWindow": box(*window), "displayWindow": box(0, 0, 80, 48)}
        OpenEXR.File(header, render(t, window)).write(f"in/{t}.exr")


def test_exr_keeps_its_channels_windows_and_header(lab):
    save_renders([(-8, -8, 88, 56), (-8, -8, 88, 56), (-8, -6, 90, 56)])
    assert "warning" not in lab("interpolate", "in", "-o", "out/").err
    source, first, second = (OpenEXR.File(f"out/{n:08}.exr", separate_channels=True) for n in (0, 1, 3))
    for name, truth in render(0, (-8, -8, 88, 56)).items():
        assert np.array_equal(source.channels()[name].pixels, truth)
    assert {key: first.header()[key] for key in HEADER} == HEADER
    assert np.array_equal(first.header()["displayWindow"], box(0, 0, 80, 48))
    assert np.array_equal(second.header()["dataWindow"], box(-8, -8, 90, 56))
    for name, truth in render(0.5, (-8, -8, 88, 56)).items():
        made = first.channels()[name].pixels
        assert made.dtype == truth.dtype
        np.testing.assert_allclose(made[4:-4, 6:-6], truth[4:-4, 6:-6], rtol=0 if name == "id" else 0.1)


def test_exr_as_video_shows_the_display_window_and_names_what_is_lost(lab, probe):
    save_renders([(-8, -8, 88, 56)] * 2)
    err = lab("interpolate", "in", "-o", "out.mp4").err
    assert all(each in err for each in ("the channel Z", "the attribute chromaticities", "the overscan"))
    stream = probe("out.mp4")["streams"][0]
    assert (stream["width"], stream["height"], stream["sample_aspect_ratio"]) == (80, 48, "2:1")


def test_exr_in_parts_and_with_named_layers_alone(lab):
    Path("in").mkdir()
    for t in range(2):
        own = render(t, (0, 0, 64, 48))
        colours = {f"View.Combined.{name}": own[name] for name in "RGB"}
        OpenEXR.File([OpenEXR.Part({}, {"Z": own["Z"]}, "depth"), OpenEXR.Part({}, colours, "view")]).write(
            f"in/{t}.exr"
        )
    lab("interpolate", "in", "-o", "out/")
    depth, view = OpenEXR.File("out/00000001.exr", separate_channels=True).parts
    assert (depth.name(), view.name(), len(view.channels)) == ("depth", "view", 3)
    np.testing.assert_allclose(depth.channels["Z"].pixels[:, 6:-6], render(0.5, (6, 0, 58, 48))["Z"], rtol=0.1)


def test_a_damaged_exr_is_refused(refused):
    save_renders([(0, 0, 80, 48)] * 2)
    Path("in/1.exr").write_bytes(Path("in/1.exr").read_bytes()[:-100])
    assert "1.exr is damaged" in refused("interpolate", "in", "-o", "out/")
