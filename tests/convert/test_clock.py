"""Clocks and damage: the length and pace that a player shows, in step with the sound."""

import random
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from sepconv_lab.convert.read import video as read_video


def marked(rate, seconds=2, size="48x32"):
    """White and loud together for 0.2 s, 0.4 s into each second; dark and quiet otherwise."""
    during = "between(mod(T,1),0.399,0.599)"
    levels = f"lum='if({during},235,20+mod(N*7+X,40))':cb=128:cr=128"
    picture = f"color=s={size}:r={rate}:d={seconds},format=yuv420p,geq={levels}"
    sound = f"aevalsrc='{during.replace('T', 't')}*sin(2765*t)/2':d={seconds}:s=48000"
    return f'-f lavfi -i "{picture}" -f lavfi -i "{sound}"'


@pytest.fixture
def marks(times, listen, decode):
    def marks(name):
        """When each flash begins, and each beep."""
        white = np.append(False, decode(name, "gray").mean(1) > 240)
        loud = np.append(False, np.convolve(np.abs(listen(name)) > 0.2, np.ones(400))[:-399] > 0)
        return times(name)[np.flatnonzero(white[1:] & ~white[:-1])], np.flatnonzero(loud[1:] & ~loud[:-1]) / 8000

    return marks


def test_b_frames_in_an_avi(run, convert, times):
    run("T A -c:v libx264 -bf 3 -c:a libmp3lame in.avi")
    convert("in.avi", "-o", "out.mp4")
    assert times("out.mp4") == pytest.approx(np.arange(101) / 50, abs=1e-3)


def test_b_frames_whose_times_were_lost_in_a_remux(run, convert, times, decode):
    run("T -c:v libx264 -bf 3 in.h264")
    run("-r 25 -i in.h264 -c copy in.mp4")
    convert("in.mp4", "-o", "out.mp4", "--quality", 0)
    assert np.diff(times("out.mp4")) == pytest.approx(0.02, abs=1e-3)
    assert np.array_equal(decode("out.mp4", "yuv420p")[::2], decode("in.mp4", "yuv420p"))


@pytest.mark.parametrize("offset", [95441, 95442.2, 95430])
def test_a_clock_that_wraps(run, convert, times, marks, offset):
    run(f"{marked(25)} -c:v libx264 -output_ts_offset {offset} in.ts")
    convert("in.ts", "-o", "out.mp4")
    assert np.diff(times("out.mp4")) == pytest.approx([0.02] * 100, abs=1e-3)
    flashes, beeps = marks("out.mp4")
    assert beeps == pytest.approx(flashes, abs=0.025)


@pytest.mark.parametrize(
    ("offset", "second", "size"),
    [(2, "-ac 2", "48x32"), (0, "-ac 6 -ar 44100", "48x32"), (600, "-ac 2", "64x48"), (1.5, "-ac 1", "48x32")],
)
@pytest.mark.slow
def test_joined_recordings(run, convert, times, marks, probe, offset, second, size):
    run(f"{marked(25)} -c:v libx264 -c:a aac -ac 2 1.ts")
    run(f"{marked(25, size=size)} -c:v libx264 -c:a aac {second} -output_ts_offset {offset} 2.ts")
    Path("in.ts").write_bytes(Path("1.ts").read_bytes() + Path("2.ts").read_bytes() * 2)
    err = convert("in.ts", "-o", "out.mp4").err
    assert np.diff(times("out.mp4")) == pytest.approx([0.02] * 300, abs=1e-3)
    flashes, beeps = marks("out.mp4")
    assert (len(flashes), probe("out.mp4")["streams"][0]["width"]) == (6, 48)
    assert beeps == pytest.approx(flashes, abs=0.025)
    assert ("changes to 64x48" in err) == (size != "48x32")


@pytest.mark.parametrize(
    ("codec", "name"),
    [("mpeg2video -bf 2", "in.ts"), ("libx264 -g 25", "in.ts"), ("mpeg4", "in.mkv"), ("libx264 -g 25", "in.mp4")],
)
@pytest.mark.slow
def test_damage_is_a_warning_with_its_time_and_a_count(run, convert, times, codec, name):
    run(f"-f lavfi -i testsrc2=s=128x96:r=25:d=4 -f lavfi -i sine=d=4 -c:v {codec} {name}")
    content = Path(name).read_bytes()
    middle = len(content) // 376 * 188
    Path(name).write_bytes(content[:middle] + (b"" if name == "in.ts" else bytes(3760)) + content[middle + 3760 :])
    err = convert(name, "-o", "out.mp4").err
    assert np.ptp(times("out.mp4")) == pytest.approx(4, abs=0.041)
    assert "is damaged at 0:0" in err and "got past damage in" in err


def test_a_truncated_file_is_converted_when_asked(run, convert, decode):
    run("T -c:v ffv1 in.mkv")
    Path("in.mkv").write_bytes(Path("in.mkv").read_bytes()[: Path("in.mkv").stat().st_size // 2])
    assert "truncated" in convert("in.mkv", "-o", "out.mp4", "--allow-truncated").err
    assert len(decode("out.mp4")) == 2 * len(decode("in.mkv"))


def test_an_edit_list_and_a_gap_in_the_sound(run, convert, decode, marks):
    run(f"{marked(25, 3)} -g 50 whole.mp4")
    run("-ss 1.2 -i whole.mp4 -c copy edited.mp4")
    run("-i whole.mp4 -c:v copy -af aselect=\\'not(between(t,0.7,1.2))\\' -c:a flac gap.mkv")
    for name, count in (("edited.mp4", 2), ("gap.mkv", 3)):
        convert(name, "-o", "out.mp4", "--overwrite")
        flashes, beeps = marks("out.mp4")
        assert (len(decode("out.mp4")), len(flashes)) == (2 * len(decode(name)), count)
        assert beeps == pytest.approx(flashes, abs=0.025)


FORMS = {
    "mp4": (["libx264", "mpeg4", "libx265 -x265-params log-level=none"], ["aac", "libmp3lame"]),
    "mov": (["libx264", "mjpeg"], ["aac", "pcm_s16le"]),
    "mkv": (["libx264", "ffv1", "mpeg2video -strict -1"], ["flac", "aac", "libopus", "ac3"]),
    "ts": (["libx264", "mpeg2video -strict -1"], ["aac", "mp2", "ac3"]),
    "avi": (["libx264", "mpeg4", "mjpeg"], ["pcm_s16le"]),
    "flv": (["libx264"], ["aac"]),
    "webm": (["libvpx-vp9 -deadline realtime"], ["libopus", "libvorbis"]),
    "mpg": (["mpeg2video -strict -1"], ["mp2"]),
}


@pytest.mark.parametrize(
    "seed", [*range(8), 23, *(pytest.param(seed, marks=pytest.mark.thorough) for seed in range(8, 23))]
)
def test_length_and_sound_hold_for_any_container_codec_offset_and_rate(run, convert, times, marks, seed):
    draw, container = random.Random(seed), list(FORMS)[seed % len(FORMS)]
    picture, sound = map(draw.choice, FORMS[container])
    rate = draw.choice(["25", "30", "50"] if container == "avi" else ["25", "30", "24000/1001", "30000/1001", "50"])
    frames = "" if picture.startswith(("mjpeg", "ffv1", "libvpx")) else f"-bf {draw.choice([0, 2, 3])}"
    offset = 0 if container == "avi" else draw.choice([0, 0.5, 7, 1000])
    run(f"{marked(rate)} -c:v {picture} {frames} -c:a {sound} -output_ts_offset {offset} in.{container}")
    output = "out." + draw.choice(["mp4", "mov", "mkv", "ts", "avi", "webm"])
    flags = draw.choice([("--factor", 2), ("--factor", 3), ("--fps", "60"), ("--fps", "59.94")])
    convert(f"in.{container}", "-o", output, *flags)
    step, found = 1 / Fraction(rate), times(output)
    assert np.ptp(found) == pytest.approx(float(np.ceil(2 / step) * step), abs=float(step))
    flashes, beeps = marks(output)
    # The flash is on the first source frame from 0.4 s on, and then on the first output frame from that one on.
    due = np.array([float(np.ceil(Fraction(time) / step) * step) - time for time in (0.399, 1.399)])
    assert flashes - due == pytest.approx(beeps + (found[2] - found[1]) / 2 * (flags[0] == "--fps"), abs=0.025)


def test_a_fast_gif_keeps_its_length(run, convert, probe):
    run("-f lavfi -i testsrc2=s=64x48:r=60:d=2 in.mp4")
    convert("in.mp4", "-o", "out.gif")
    delays = [float(packet["duration_time"]) for packet in probe("out.gif")["packets"]]
    assert (min(delays), sum(delays)) == pytest.approx((0.02, 2))


@pytest.mark.parametrize("flags", [("--fps", 10), ()])
def test_a_pause_is_held(run, convert, decode, times, flags):
    box = "drawbox=x=8:y=8:w=16:h=16:c=white:t=fill:enable='gte(t,3)',select='eq(n,0)+gte(n,90)'"
    run(f'-f lavfi -i smptebars=s=64x48:r=30:d=4 -vf "{box}" -fps_mode vfr in.mp4')
    convert("in.mp4", "-o", "out.mp4", "--quality", 0, *flags)
    made, when = decode("out.mp4", "yuv420p"), times("out.mp4")
    assert (made[when[:-1] < 2.99] == made[0]).all() and not np.array_equal(made[-1], made[0])
    assert when[-1] == pytest.approx(4, abs=0.02)


@pytest.mark.parametrize(
    ("name", "output"), [("in.mp4", "out.mp4"), ("in.mkv", "out.mkv"), ("in.ts", "out.mp4"), ("in.avi", "out.mov")]
)
@pytest.mark.slow
def test_an_excerpt_is_sought(run, convert, decode, marks, monkeypatch, name, output):
    run(f"{marked(25, 70)} -c:v libx264 -preset veryfast -g 30 {'-c:a pcm_s16le' * (name == 'in.avi')} {name}")
    sent, real = [], read_video.FrameTimes.sent
    monkeypatch.setattr(read_video.FrameTimes, "sent", lambda self, packet: sent.append(1) or real(self, packet))
    convert(name, "-o", output, "--start", "1:05", "--end", 67, "--quality", 0)
    assert np.array_equal(decode(output, "yuv420p")[::2], decode(name, "yuv420p")[65 * 25 : 67 * 25])
    flashes, beeps = marks(output)
    assert flashes == pytest.approx([0.4, 1.4], abs=0.03) and beeps == pytest.approx(flashes, abs=0.025)
    assert len(sent) < 200


@pytest.mark.parametrize(
    ("flags", "rate"), [(("--slowmo", 1.5), 25), (("--slowmo", 4), 25), (("--slowmo", 2, "--fps", 60), 60)]
)
def test_slow_motion_keeps_its_sound_at_its_pitch(run, convert, times, listen, marks, flags, rate):
    run(f"{marked(25)} -c:a pcm_s16le in.mov")
    convert("in.mov", "-o", "out.mp4", *flags)
    found, sound, stretch = times("out.mp4"), listen("out.mp4"), flags[1]
    assert found == pytest.approx(np.arange(2 * stretch * rate + 1) / rate, abs=1e-3)
    assert len(sound) / 8000 == pytest.approx(2 * stretch, abs=0.05)
    assert np.abs(np.fft.rfft(sound)).argmax() * 8000 / len(sound) == pytest.approx(440, abs=3)
    # The middle of each beep, since stretching repeats short pieces and so blurs a sudden start.
    loud = [np.flatnonzero(np.abs(half) > 0.2) / 8000 for half in np.split(sound, [int(8000 * stretch)])]
    assert [(each[0] + each[-1]) / 2 for each in loud] == pytest.approx([0.499 * stretch] * 2, abs=0.025)
