"""Frame counts, rates, timestamps, and the tracks that must stay in step with them."""

import random
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import sepconv_lab
from sepconv_lab.inference.baselines import blend
from sepconv_lab.inference.recursion import RecursiveInterpolator

SINE = ("-f", "lavfi", "-i", "sine=duration=1")
SUBTITLES = "1\n00:00:00,200 --> 00:00:00,500\nHéllo 李\n\n2\n00:00:00,600 --> 00:00:00,900\nBye\n"
METADATA = ";FFMETADATA1\ntitle=Tïtle\n" + "".join(
    f"[CHAPTER]\nTIMEBASE=1/10\nSTART={start}\nEND={end}\ntitle={title}\n"
    for start, end, title in ((0, 4, "One"), (4, 10, "Two"))
)


def generated(graph):
    return "-f", "lavfi", "-i", graph


@pytest.mark.parametrize(("factor", "output"), [(1, "out.mov"), (2, "out.mp4"), (3, "out.mkv"), (4, "out.avi")])
def test_n_frames_become_n_times_k(make, convert, probe, decode, factor, output):
    convert(make("in.mp4", "-pix_fmt", "yuv420p"), "-o", output, "--factor", factor, "--quality", 0)
    source, made = decode("in.mp4", "yuv420p"), decode(output, "yuv420p")
    assert len(made) == 6 * factor
    assert np.array_equal(made[::factor], source)
    assert (made[-factor:] == source[-1]).all()
    assert float(probe(output)["format"]["duration"]) == pytest.approx(6 / 25, abs=0.002)
    if factor == 2:
        assert np.abs(made[1:-1:2] - (source[:-1] + source[1:]) / 2).max() <= 0.5


@pytest.mark.slow
def test_two_minutes_at_a_television_rate(ffmpeg, lab, probe):
    """From Matroska, whose millisecond timestamps must not leak into the rate."""
    picture = "color=size=16x16:rate=24000/1001,trim=end_frame=2880"
    sound = "sine=sample_rate=8000:duration=120.12"
    ffmpeg(*generated(picture), *generated(sound), "-c:a", "flac", "-preset", "ultrafast", "in.mkv")
    sepconv_lab.interpolate_file("in.mkv", "out.mp4", model=blend)
    video, audio = probe("out.mp4")["streams"]
    assert (video["r_frame_rate"], video["avg_frame_rate"], len(video["times"])) == ("48000/1001", "48000/1001", 5760)
    assert abs(float(video["duration"]) - float(audio["duration"])) < 1001 / 48000


@pytest.mark.parametrize(
    ("rate", "fps", "expected", "count"),
    [(50, "60", 60, 12), ("24000/1001", "60", 60, 26), (25, "59.94", Fraction(60000, 1001), 24), (50, "20", 20, 4)],
)
def test_any_rate_shows_the_right_moment(ffmpeg, convert, probe, decode, rate, fps, expected, count):
    ffmpeg(
        "-f",
        "lavfi",
        "-i",
        f"color=size=16x16:rate={rate},trim=end_frame=10,format=yuv420p,geq=lum=20+N*20:cb=128:cr=128",
        "-qp",
        0,
        "in.mp4",
    )
    convert("in.mp4", "-o", "out.mp4", "--fps", fps, "--quality", 0)
    moments = (decode("out.mp4", "yuv420p")[:, 0] - 20) / 20
    assert (Fraction(probe("out.mp4")["streams"][0]["r_frame_rate"]), len(moments)) == (expected, count)
    assert (
        np.abs(moments - np.minimum(np.arange(count) * float(Fraction(rate) / expected), 9)).max() <= 1 / 32 + 0.5 / 20
    )


@pytest.mark.parametrize("seed", range(20))
def test_halving_is_within_tolerance_and_repeats_nothing(seed):
    draw, computed = random.Random(seed), []
    halving = RecursiveInterpolator(
        Fraction(0), Fraction(1), lambda low, high: computed.append((low + high) / 2) or computed[-1]
    )
    tolerance = Fraction(1, draw.choice([8, 32, 100]))
    for time in sorted(Fraction(draw.randrange(1000), 1000) for _ in range(draw.randint(1, 40))):
        assert abs(halving.at(time, tolerance) - time) <= tolerance
        assert len(halving.known) <= 9
    assert len(computed) == len(set(computed))


def test_uneven_timestamps_decide(make, convert, probe):
    make("in.mkv", "-vf", "select='not(between(n,2,4)+eq(n,7))'", "-fps_mode", "vfr", frames=10)
    convert("in.mkv", "-o", "out.mp4")
    source, made = (probe(name)["streams"][0]["times"] for name in ("in.mkv", "out.mp4"))
    assert np.ptp(np.diff(source)) > 0.1
    assert made[::2] == pytest.approx(source, abs=1e-3)
    assert made[1:-1:2] == pytest.approx(np.convolve(source, [0.5, 0.5], "valid"), abs=1e-3)


def flash_and_beep(ffmpeg, probe, decode, name):
    """When the picture turns white, and when the sound starts."""
    video, audio = probe(name)["streams"][:2]
    sound = np.frombuffer(
        ffmpeg(
            "-copyts",
            "-i",
            name,
            "-af",
            "aresample=8000:async=1:first_pts=0:min_hard_comp=0.001",
            "-ac",
            1,
            "-f",
            "s16le",
            "-",
        ),
        "<i2",
    )
    assert audio["codec_type"] == "audio"
    return video["times"][int(np.argmax(decode(name, "gray")[:, 0] > 240))], np.argmax(np.abs(sound) > 3000) / 8000


@pytest.mark.parametrize(
    ("source", "options", "output", "codec"),
    [
        ("in.ts", ("-c:v", "libx264", "-c:a", "aac", "-output_ts_offset", 7), "out.mp4", "aac"),
        ("in.mkv", ("-c:a", "pcm_s16le", "-output_ts_offset", 3), "out.mp4", "aac"),
        ("in.mov", ("-c:a", "pcm_s16le"), "out.mkv", "pcm_s16le"),
        ("in.mp4", (), "out.webm", "opus"),
    ],
)
def test_picture_and_sound_stay_together(ffmpeg, convert, probe, decode, source, options, output, codec):
    picture = "color=size=32x32:rate=25:duration=1,format=yuv420p,geq=lum='if(gte(N,10),235,16)':cb=128:cr=128"
    sound = "aevalsrc='gte(t,0.6)*sin(3000*t)/2':duration=1.2"
    ffmpeg("-itsoffset", 0.2, *generated(picture), *generated(sound), "-fps_mode", "passthrough", *options, source)
    err = convert(source, "-o", output).err
    flash, beep = flash_and_beep(ffmpeg, probe, decode, output)
    assert flash == pytest.approx(beep, abs=0.01)
    assert flash < 0.7
    assert probe(output)["streams"][1]["codec_name"] == codec
    assert ("transcoded" in err) == (probe(source)["streams"][1]["codec_name"] != codec)


def test_a_raw_stream_with_no_count_or_timestamps(make, convert, probe):
    convert(make("in.h264", rate=30), "-o", "out.mp4")
    (video,) = probe("out.mp4")["streams"]
    assert video["times"] == pytest.approx(np.arange(12) / 60, abs=1e-4)


@pytest.fixture
def film(make):
    def film(name, subtitle_codec):
        Path("subs.srt").write_text(SUBTITLES, encoding="utf-8")
        Path("meta.txt").write_text(METADATA, encoding="utf-8")
        maps = "-map", 0, "-map", 1, "-map", 2, "-map", 3, "-map_metadata", 4, "-map_chapters", 4
        tags = (
            "-metadata:s:a:0",
            "language=eng",
            "-metadata:s:a:1",
            "language=fra",
            "-disposition:a:0",
            0,
            "-disposition:a:1",
            "default",
        )
        return make(
            name,
            *maps,
            *tags,
            "-c:a",
            "aac",
            "-c:s",
            subtitle_codec,
            frames=25,
            inputs=(*SINE, *SINE, "-i", "subs.srt", "-i", "meta.txt"),
        )

    return film


@pytest.mark.parametrize(
    ("source", "codec", "output"),
    [
        ("in.mkv", "srt", "out.mkv"),
        ("in.mkv", "ass", "out.mp4"),
        ("in.mp4", "mov_text", "out.mkv"),
        ("in.mp4", "mov_text", "out.mp4"),
    ],
)
def test_tracks_chapters_and_metadata_are_carried_over(ffmpeg, film, convert, probe, source, codec, output):
    assert "warning" not in convert(film(source, codec), "-o", output).err
    made = probe(output)
    audio = [stream for stream in made["streams"] if stream["codec_type"] == "audio"]
    assert [(stream["tags"]["language"], stream["disposition"]["default"]) for stream in audio] == [
        ("eng", 0),
        ("fra", 1),
    ]
    assert len({ffmpeg("-i", name, "-map", "0:a:1", "-c", "copy", "-f", "data", "-") for name in (source, output)}) == 1
    assert made["format"]["tags"]["title"] == "Tïtle"
    assert [(chapter["tags"]["title"], round(float(chapter["start_time"]), 1)) for chapter in made["chapters"]] == [
        ("One", 0),
        ("Two", 0.4),
    ]
    cues = ffmpeg("-i", output, "-map", "0:s", "-f", "srt", "-").decode()
    assert "Héllo 李" in cues
    assert [line[6:10] + line[22:27] for line in cues.splitlines() if "-->" in line] == ["00,2:00,5", "00,6:00,9"]


def test_slow_motion_stretches_subtitles_and_chapters_and_may_drop_sound(film, convert, probe):
    convert(film("in.mkv", "srt"), "-o", "out.mkv", "--slowmo", 4, "--no-sound")
    made = probe("out.mkv")
    video, subtitles = made["streams"]
    assert (video["r_frame_rate"], len(video["times"])) == ("25/1", 100)
    assert subtitles["times"] == pytest.approx(4 * np.array(probe("in.mkv")["streams"][3]["times"]), abs=0.01)
    assert float(made["chapters"][1]["start_time"]) == pytest.approx(1.6, abs=0.1)


def test_what_a_container_cannot_hold_is_dropped_with_the_reason(film, convert, probe):
    assert (
        "subtitle track 3 (subrip) is dropped, because it cannot be carried into avi"
        in convert(film("in.mkv", "srt"), "-o", "out.avi").err
    )
    assert [stream["codec_type"] for stream in probe("out.avi")["streams"]] == ["video", "audio", "audio"]


def test_fonts_and_cover_art_are_kept(make, ffmpeg, convert, probe):
    Path("font.ttf").write_bytes(b"font")
    convert(make("in.mkv", "-attach", "font.ttf", "-metadata:s:t", "mimetype=font/ttf"), "-o", "out.mkv")
    assert probe("out.mkv")["streams"][1]["tags"]["filename"] == "font.ttf"
    make("cover.png", frames=1)
    ffmpeg(
        "-i",
        make("plain.mp4"),
        "-i",
        "cover.png",
        "-map",
        0,
        "-map",
        1,
        "-c",
        "copy",
        "-disposition:1",
        "attached_pic",
        "in.mp4",
    )
    convert("in.mp4", "-o", "out.mp4")
    assert [stream["disposition"]["attached_pic"] for stream in probe("out.mp4")["streams"]] == [0, 1]
