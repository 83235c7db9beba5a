"""A conversion that is stopped, and the same command again."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sepconv_lab.convert import conversion
from sepconv_lab.convert import work_directory as resume
from sepconv_lab.convert.interpolate import engine
from sepconv_lab.convert.write import packet_log

PARTS = 0.4  # Seconds of video.


@pytest.fixture
def short_parts(monkeypatch):
    monkeypatch.setattr(conversion, "KEYFRAME_SECONDS", PARTS)
    monkeypatch.setattr(resume, "WORTH_KEEPING_SECONDS", 0)


@pytest.fixture
def stop_after(monkeypatch):
    """Interrupts after so many more predictions."""
    left, real = [None], engine.Engine._predict

    def predict(self, *arguments):
        if left[0] == 0:
            raise KeyboardInterrupt
        left[0] = left[0] and left[0] - 1
        return real(self, *arguments)

    monkeypatch.setattr(engine.Engine, "_predict", predict)
    return lambda count: left.__setitem__(0, count)


def contents(path):
    return [each.read_bytes() for each in (sorted(Path(path).iterdir()) if Path(path).is_dir() else [Path(path)])]


@pytest.mark.parametrize(
    ("source", "output", "flags"),
    [
        ("T A -c:v libx264 -g 12 in.mp4", "out.mp4", ("--loop",)),
        ("T A -c:v mpeg2video -bf 2 -vf fps=10,fps=25 in.ts", "out.mov", ("--dedup", "--slowmo", 1.5)),
        ("T -c:v libx264 -bf 3 -g 12 in.avi", "out", ("--deinterlace", "--factor", 4, "--start", 0.3)),
        ("T -c:v libx264 -bf 3 -g 12 in.h264", "out.gif", ()),
        # A model that sees neighbours, at uneven times. No case writes Matroska, which gives each file a random id.
        ("T -vf select=n/7-floor(n/7) -fps_mode passthrough -g 1 in.mkv", "out.mp4", ("--model", "crisp")),
    ],
)
@pytest.mark.slow
def test_the_same_command_continues_to_the_same_bytes(
    run, lab, blender, short_parts, stop_after, source, output, flags
):
    run(source)
    command = "interpolate", source.split()[-1], "--model", blender, *flags
    whole = lab(*command, "-o", f"whole/{output}").err
    for count in (13, 9, 1, 7):
        stop_after(count)
        assert "the same command continues" in lab(*command, "-o", f"parts/{output}", status=130).err
        assert not Path("parts", output).exists()
    stop_after(None)
    err = lab(*command, "-o", f"parts/{output}").err
    assert "Continuing an unfinished conversion" in err
    assert err.rpartition(output)[2].split(" cuts")[0] == whole.rpartition(output)[2].split(" cuts")[0]
    assert contents(f"parts/{output}") == contents(f"whole/{output}")
    assert [path.name for path in Path("parts").iterdir()] == [output]


@pytest.mark.parametrize("change", ["input", "setting", "model"])
def test_another_input_or_setting_starts_anew(run, lab, blender, short_parts, stop_after, decode, change):
    run("T in.mp4")
    command = "interpolate", "in.mp4", "-o", "out.mp4", "--model", blender, "--end", 1
    stop_after(15)
    lab(*command, status=130)
    stop_after(None)
    if change == "input":
        run("T -vf negate in.mp4")
    err = lab(*command, *{"setting": ("--quality", 20), "model": ("--model", "compact")}.get(change, ())).err
    assert f"Starting anew: the unfinished conversion there had another {change}" in err
    assert np.abs(decode("out.mp4")[::2] - decode("in.mp4")[:25]).mean() < 5


def test_a_full_disk_and_spoilt_frames_lose_nothing_else(run, lab, blender, short_parts, monkeypatch):
    def full(self):
        self.file.write(b"half a packet")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    run("T in.mp4")
    command, real, calls = ("interpolate", "in.mp4", "--model", blender), packet_log.PacketLog.secure, []
    lab(*command, "-o", "whole.mp4")
    with monkeypatch.context() as patch:
        patch.setattr(
            packet_log.PacketLog, "secure", lambda self: (real if len(calls) < 2 else full)(calls.append(1) or self)
        )
        assert lab(*command, "-o", "out.mp4", status=1).err.endswith("error: No space left on device\n")
    spoilt = min(Path().glob(".out.mp4.*/made/*.npz"))
    spoilt.write_bytes(spoilt.read_bytes()[:300] + bytes(100) + spoilt.read_bytes()[400:])
    assert "with 50 frames kept" in lab(*command, "-o", "out.mp4").err
    assert contents("out.mp4") == contents("whole.mp4")


# One interpreter forks each attempt, and kills it after a random time, so that torch is imported once.
KILLER = f"""
import os, random, signal, sys, time
from sepconv_lab.__main__ import main
from sepconv_lab.convert import api
from sepconv_lab.convert import conversion
from sepconv_lab.convert.interpolate import engine
from sepconv_lab.convert import work_directory as resume
conversion.KEYFRAME_SECONDS, resume.WORTH_KEEPING_SECONDS = {PARTS}, 0.05
real, draw = engine.Engine._predict, random.Random(0)
def predict(*given):
    os.write(told, b".")
    time.sleep(0.05)
    print("predicted", flush=True)
    return real(*given)
engine.Engine._predict = predict
for kill in [True] * 10 + [False]:
    wait, (heard, told) = draw.uniform(0.1, 0.7), os.pipe()
    if not (child := os.fork()):
        os._exit(main(sys.argv[1:]))
    os.close(told)
    if kill:
        os.read(heard, 1)  # However busy the machine is, each kill falls in the midst of the work.
        time.sleep(wait)
        os.kill(child, signal.SIGKILL)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == (-9 if kill else 0)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_ten_kills_change_no_frame_and_no_sound(run, ffmpeg, convert, blender, decode):
    run("-f lavfi -i testsrc2=s=128x96:r=25:d=6 -f lavfi -i sine=d=6 in.mp4")
    flags = "in.mp4", "--codec", "ffv1", "--precision", "float32"
    assert "0 cuts held" in convert(*flags, "-o", "whole.mkv").err
    command = [sys.executable, "-c", KILLER, "interpolate", *flags, "-o", "out.mkv", "--model", blender]
    out = subprocess.check_output(command, text=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
    assert np.array_equal(decode("out.mkv"), decode("whole.mkv"))
    assert len({ffmpeg("-i", name, "-f", "s16le", "-") for name in ("out.mkv", "whole.mkv")}) == 1
    assert 149 <= out.count("predicted") <= 149 + 10 * 3
    assert sorted(path.name for path in Path().iterdir()) == ["in.mp4", "out.mkv", "whole.mkv"]
