"""Many files, pipes, patterns and encoders."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, pan, save_image

from sepconv_lab.checkpoints import model_files
from sepconv_lab.convert.write import encoding


@pytest.mark.parametrize(
    ("source", "kind"),
    [("-", "-c:v rawvideo -c:a pcm_s16le -f nut"), ("/dev/stdin", "-c:v libx264 -qp 0 -c:a aac -f mpegts")],
)
@pytest.mark.slow
def test_a_pipeline_with_ffmpeg(run, ffmpeg, blender, decode, listen, source, kind):
    run("T A -c:v ffv1 -c:a pcm_s16le in.mkv")
    command = [*COMMAND, "interpolate", source, "-o", "-", "--model", blender]
    made = subprocess.run(command, input=run(f"-i in.mkv {kind} -"), capture_output=True, check=True).stdout
    ffmpeg("-i", "-", "-c", "copy", "out.mkv", input=made)
    assert np.array_equal(decode("out.mkv", "yuv420p")[::2], decode("in.mkv", "yuv420p"))
    assert len(listen("out.mkv")) / 8000 == pytest.approx(2, abs=0.05)
    assert sorted(path.name for path in Path().iterdir()) == ["in.mkv", "out.mkv"]


@pytest.mark.parametrize("kind", ["y4m", "nut", "mp4", "ts"])
def test_other_formats_on_a_pipe(run, lab, blender, decode, monkeypatch, kind):
    Path("in.y4m").write_bytes(run("T -frames:v 4 -f yuv4mpegpipe -"))
    with Path("in.y4m").open() as source, Path(f"out.{kind}").open("w") as target, monkeypatch.context() as patch:
        patch.setattr("sys.stdin", source)
        patch.setattr("sys.stdout", target)
        lab("interpolate", "-", "-o", "-", "--format", kind, "--model", blender)
    assert np.abs(decode(f"out.{kind}", "yuv420p")[::2] - decode("in.y4m", "yuv420p")).mean() < 2


@pytest.mark.parametrize("names", [["f%04d.png"], ["f*.png"], ["f0009.png", "f0010.png", "f0011.png"]])
def test_images_by_pattern_or_by_name(convert, refused, decode, names):
    for number, frame in enumerate(frames := pan(0, 3), 9):
        save_image(Path(f"f{number:04}.png"), frame)
    save_image(Path("other.png"), frames[0][:5])
    convert(*names, "-o", "out/g%03d.tif")
    assert sorted(path.name for path in Path("out").iterdir()) == [f"g00{number}.tif" for number in range(1, 7)]
    assert np.array_equal(decode("out/g%03d.tif")[::2], np.reshape(frames, (3, -1)))
    assert "add --overwrite" in refused("interpolate", *names, "-o", "out/g%03d.tif")
    assert "the input" in refused("interpolate", *names, "-o", "f%04d.png", "--overwrite")


def test_many_files_load_the_model_once_and_go_on_past_a_bad_one(make, lab, refused, blender, decode, monkeypatch):
    Path("in").mkdir()
    make("in/a.mp4"), make("in/c.flv"), Path("in/b.mkv").write_text("text"), save_image(Path("in/a.jpg"), pan(0, 1)[0])
    loads, real = [], model_files.read_tensors
    monkeypatch.setattr(model_files, "read_tensors", lambda path: loads.append(path) or real(path))
    err = lab("interpolate", "in", "-o", "out", "--model", blender, status=1).err
    assert ("2 converted, 0 done already, 1 failed" in err, len(loads)) == (True, 1)
    assert err.endswith("error: 1 of 3 failed: b.mkv\n")
    assert {path.name: len(decode(path)) for path in Path("out").iterdir()} == {"a.mp4": 12, "c.mp4": 12}
    make("in/b.mkv")
    assert (
        "1 converted, 1 done already" in lab("interpolate", "in/a.mp4", "in/b.mkv", "-o", "out", "--model", blender).err
    )
    assert "need a folder" in refused("interpolate", "in", "-o", "out.mp4")
    assert "holds the input" in refused("interpolate", "in", "-o", "in", "--overwrite")


def test_an_encoder_takes_its_own_options(make, convert, refused, blender, decode, probe):
    convert(make("in.mp4", "-pix_fmt", "yuv420p"), "-o", "out.avi", "--codec", "mjpeg", "--quality", 1)
    assert np.abs(decode("out.avi")[::2] - decode("in.mp4")).mean() < 3
    convert("in.mp4", "-o", "out.mp4", "--encoder-option", "profile=baseline", "--encoder-option", "x264-params=ref=2")
    assert "Baseline" in probe("out.mp4")["streams"][0]["profile"]
    assert "has no option 'speed'" in refused(
        "interpolate", "in.mp4", "-o", "o.mp4", "--model", blender, "--encoder-option", "speed=1"
    )


def test_a_hardware_encoder_takes_a_quality(make, lab, blender, monkeypatch):
    import av

    if "h264_nvenc" not in av.codecs_available:
        pytest.skip("this build of PyAV has no NVENC")
    chosen, real = [], encoding.Encoding
    monkeypatch.setattr(encoding, "Encoding", lambda *given: chosen.append(real(*given)) or chosen[-1])
    try:
        done = lab(
            "interpolate",
            make("in.mp4", size="256x256"),
            "-o",
            "o.mp4",
            "--codec",
            "h264_nvenc",
            "--quality",
            18,
            "--model",
            blender,
        )
    except AssertionError as failure:  # There is no such GPU here.
        assert "error: cannot write 256x256 h264_nvenc video in .mp4" in str(failure)
    else:
        assert "Wrote" in done.err
    assert chosen[0].options["cq"] == "18"


def test_subfolders_and_outputs_of_other_flags_are_reported(make, convert, lab, blender):
    Path("in/trip/day").mkdir(parents=True)
    make("in/a.mp4"), make("in/trip/day/a.mp4")
    assert "add --recursive" in convert("in", "-o", "in/out").err
    assert "1 converted, 1 done already" in convert("in", "-o", "in/out", "--recursive").err
    assert sorted(each.as_posix() for each in Path("in/out").rglob("*.mp4")) == [
        "in/out/a.mp4",
        "in/out/trip/day/a.mp4",
    ]
    err = lab("interpolate", "in", "-o", "in/out", "--recursive", "--fps", 60, "--model", blender, status=1).err
    assert "was made with another --fps" in err
    assert "0 converted, 0 done already, 2 failed" in err
