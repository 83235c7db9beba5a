"""Sound, subtitles, captions and tags: each is kept on time, or named in a warning. FFmpeg's program is the judge."""

import re
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, pan
from PIL import Image

BEEPS = '''-f lavfi -i "aevalsrc='sin(3000*t)*between(mod(t,0.5),0.2,0.3)':d=3:s=48000"'''
PICTURE = "-f lavfi -i testsrc2=s=64x48:r=25:d=3"
CODECS = [
    "truehd -strict -2 -ac 2",
    "flac -frame_size {size}",
    "pcm_s16le -af asetnsamples={size}:p=0",
    "aac",
    "ac3",
    "libopus -frame_duration 2.5",
    "libopus -frame_duration 120",
    "libmp3lame",
]


def beep_starts(sound):
    loud = np.flatnonzero(np.abs(sound) > 0.3)
    return loud[np.diff(loud, prepend=-9999) > 800] / 8000


@pytest.mark.parametrize("seed", range(16))
def test_sound_keeps_its_time_whatever_its_packets_length(run, convert, listen, times, seed):
    draw = np.random.default_rng(seed)
    codec = CODECS[seed % len(CODECS)].format(size=int(2 ** draw.uniform(4, 15.9)))
    output, start = f"out.{draw.choice(['mkv', 'mkv', 'mp4', 'mov', 'ts', 'nut'])}", 0.56 * (seed >= len(CODECS))
    run(f"{PICTURE} {BEEPS} -c:a {codec} -g 10 in.mkv")
    convert("in.mkv", "-o", output if seed else (output := "out.mkv"), "--factor", 1, *["--start", start] * bool(start))
    expected = beep_starts(listen("in.mkv")) - times("in.mkv")[0] - start
    found, picture = beep_starts(listen(output)), times(output)[0]
    assert found - picture == pytest.approx(expected[expected > 0], abs=0.025)
    assert len(listen(output)) / 8000 - picture == pytest.approx(3 - start, abs=0.06)


@pytest.mark.parametrize("output", ["out.mkv", "out.ts", "out.mp4", "out.avi"])
@pytest.mark.parametrize("codec", ["aac", "alac"])
def test_sound_that_an_edit_list_hides_stays_hidden(run, convert, listen, times, probe, codec, output):
    run(f"{PICTURE} {BEEPS} -c:a {codec} -g 50 whole.mp4")
    run("-ss 1.08 -i whole.mp4 -t 1 -c copy cut.mp4")
    convert("cut.mp4", "-o", output, "--factor", 1)
    assert beep_starts(listen(output))[:2] - times(output)[0] == pytest.approx([0.12, 0.62], abs=0.025)
    assert float(probe(output)["format"]["duration"]) < float(probe("cut.mp4")["format"]["duration"]) + 0.1


def cues(text):
    def seconds(stamp):
        return sum(
            float(part) * unit for part, unit in zip(stamp.replace(",", ".").split(":"), (3600, 60, 1), strict=True)
        )

    found = re.findall(r"(\S+) --> (\S+)\n(.*?)(?:\n\n|\Z)", text.replace("\r", ""), re.DOTALL)
    return [(seconds(start), seconds(end), re.sub(r"<.*?>|\{.*?\}", "", line)) for start, end, line in found]


def on_screen(found, line):
    """From when until when, with no gap."""
    spans = [(start, end) for start, end, text in found if line in text.split()]
    assert sum(end - start for start, end in spans) == pytest.approx(spans[-1][1] - spans[0][0], abs=0.003)
    return spans[0][0], spans[-1][1]


@pytest.mark.parametrize("seed", range(8))
def test_overlapping_lines_are_on_screen_when_they_were(run, ffmpeg, convert, seed):
    draw = np.random.default_rng(seed)
    starts = np.sort([0.2, 0.2, *draw.uniform(0, 4.5, 4).round(2)])
    ends = np.minimum(starts + np.array([4.6, *draw.uniform(0.2, 2, 5).round(2)]), 4.9)
    lines = [
        f"{n + 1}\n00:00:{a:06.3f} --> 00:00:{b:06.3f}\nline{n}\n"
        for n, (a, b) in enumerate(zip(starts, ends, strict=True))
    ]
    Path("in.srt").write_text("\n".join(lines).replace(".", ","))
    run("-f lavfi -i testsrc2=s=64x48:r=10:d=5 -i in.srt -g 10 in.mkv")
    output, start, slowmo = f"out.{['mp4', 'mkv', 'mov', 'webm'][seed % 4]}", 3.5 * (seed % 3 > 0), 1 + seed // 4
    convert("in.mkv", "-o", output, "--start", start, "--slowmo", slowmo)
    found = cues(ffmpeg("-copyts", "-i", output, "-map", "0:s", "-f", "srt", "-").decode())
    for n in np.flatnonzero(ends > start + 0.01):
        expected = max(starts[n] - start, 0) * slowmo, (ends[n] - start) * slowmo
        assert on_screen(found, f"line{n}") == pytest.approx(expected, abs=0.025)


@pytest.fixture
def captioned(run):
    """It says HELLO! from 0.4 to 1.4 seconds, as user data in each picture of an MPEG-2 stream."""

    def odd(code):
        return code | (0 if code.bit_count() % 2 else 0x80)

    run("-f lavfi -i testsrc2=s=64x48:r=30:d=2 -c:v mpeg2video -bf 0 plain.m2v")
    pairs = dict(enumerate([b"\x14\x20", b"\x14\x70", b"HE", b"LL", b"O!"], 6)) | {12: b"\x14\x2f", 42: b"\x14\x2c"}
    head, *pictures = Path("plain.m2v").read_bytes().split(b"\0\0\1\1")
    for n, picture in enumerate(pictures):
        head += b"\0\0\1\xb2GA94\x03\x41\xff\xfc" + bytes(map(odd, pairs.get(n, b"\0\0"))) + b"\xff\0\0\1\1" + picture
    Path("captions.m2v").write_bytes(head)
    run("-fflags +genpts -i captions.m2v -c copy in.mkv")
    return "in.mkv"


def captions_of(ffmpeg, name):
    return cues(ffmpeg("-f", "lavfi", "-i", f"movie={name}[out0+subcc]", "-map", "0:s", "-f", "srt", "-").decode())


@pytest.mark.parametrize(
    "flags", ["", "--deinterlace", "--fps 60", "--fps 50", "--fps 24", "--codec hevc", "--slowmo 2"]
)
def test_closed_captions_keep_their_text_and_their_time(ffmpeg, convert, captioned, flags):
    ((start, end, text),) = captions_of(ffmpeg, captioned)
    assert (text.strip(), end - start) == ("HELLO!", pytest.approx(1, abs=0.01))
    assert "captions" not in convert(captioned, "-o", "out.mkv", *flags.split()).err
    stretch, slack = 2 if "slowmo" in flags else 1, 0.042 if "24" in flags else 0.025
    times = [pytest.approx(stretch * each, abs=slack) for each in (start, end)]
    assert captions_of(ffmpeg, "out.mkv") == [(*times, text)]


def test_a_codec_that_cannot_hold_captions_says_so(convert, captioned):
    assert "closed captions" in convert(captioned, "-o", "out.webm", "--factor", 1).err


@pytest.mark.parametrize("source", ["mkv", "mp4"])
def test_cover_art_goes_into_matroska(run, convert, probe, source):
    Image.fromarray(pan(0, 1)[0]).save("cover.jpg")
    attach = "-attach cover.jpg -metadata:s:t mimetype=image/jpeg"
    as_picture = "-i cover.jpg -map 0 -map 1 -c:v:1 copy -disposition:v:1 attached_pic"
    run(f"T {attach if source == 'mkv' else as_picture} in.{source}")
    assert "warning" not in convert(f"in.{source}", "-o", "out.mkv", "--factor", 1, "--end", 0.2).err
    run("-i out.mkv -map 0:1 -c copy found.jpg")
    assert Path("found.jpg").read_bytes() == Path("cover.jpg").read_bytes()


@pytest.mark.parametrize(
    ("location", "output"), [("topleft", "out.mp4"), ("center", "out.mkv"), ("topleft", "out.webm")]
)
def test_the_chroma_location_is_kept(run, convert, probe, location, output):
    run(f"T -t 0.2 -chroma_sample_location {location} in.mp4")
    assert "warning" not in convert("in.mp4", "-o", output).err
    assert probe(output)["streams"][0]["chroma_location"] == location


def with_box(name, box):
    """Adds a box to the picture's sample entry. The index comes last, so no offset moves."""
    data = bytearray(Path(name).read_bytes())
    place = data.rindex(b"moov")
    for parent in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"avc1"):
        place = data.index(parent, place)
        (size,) = struct.unpack_from(">I", data, place - 4)
        struct.pack_into(">I", data, place - 4, size + len(box) + 4)
    data[place - 4 + size : place - 4 + size] = struct.pack(">I", len(box) + 4) + box
    Path(name).write_bytes(data)


@pytest.mark.parametrize(
    ("box", "message"),
    [
        (b"clap" + struct.pack(">8i", 100, 1, 80, 1, 0, 1, 0, 1), "the crop"),
        (b"dvcC" + bytes([1, 0, 5 << 1, 6 << 3 | 5]) + bytes(20), "Dolby Vision"),
    ],
    ids=["clap", "dvcC"],
)
def test_side_data_that_is_lost_is_named(run, convert, box, message):
    run("T -t 0.2 in.mp4")
    with_box("in.mp4", box)
    assert message in convert("in.mp4", "-o", "out.mp4").err


def test_so_is_a_kind_that_no_code_names_even_through_a_pipe(run, convert, blender):
    run("T A -t 0.2 -c:a flac -metadata:s:a MOOD=calm -metadata:s:v LENS=50mm in.mkv")
    assert "warning" not in convert("in.mkv", "-o", "out.mkv").err
    assert "the tags lens, mood" in convert("in.mkv", "-o", "out.mp4").err
    assert "the tag lens" in convert("in.mkv", "-o", "frames/").err
    command = [*COMMAND, "interpolate", "in.mkv", "-o", "-", "--format", "ts", "--model", blender]
    assert "the tags lens, mood" in subprocess.run(command, capture_output=True, check=True).stderr.decode()


def test_hdr10_is_kept_in_av1(run, convert):
    display = "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50):max-cll=900,300"
    run(f"T -t 0.2 -pix_fmt yuv420p10le -color_trc smpte2084 -c:v libx265 -x265-params log-level=none:{display} in.mp4")
    assert "warning" not in convert("in.mp4", "-o", "out.mp4", "--codec", "av1").err
    shown = subprocess.check_output(["ffprobe", "-v", "error", "-show_frames", "out.mp4"], text=True)
    assert "max_content=900" in shown
    assert "max_luminance=256000/256" in shown


def test_an_animations_exif_is_kept_or_named(convert):
    first, *rest = map(Image.fromarray, pan(0, 3))
    (exif := Image.Exif())[0x013B] = "An artist"
    first.save("in.webp", save_all=True, append_images=rest, duration=100, exif=exif)
    assert "warning" not in convert("in.webp", "-o", "out.webp").err
    assert Image.open("out.webp").getexif()[0x013B] == "An artist"
    assert "EXIF" in convert("in.webp", "-o", "out.gif").err


@pytest.mark.parametrize(
    "source",
    ["-c:v mjpeg -pix_fmt yuvj422p", "-c:v prores_ks", "-s 720x480 -r 30000/1001 -pix_fmt yuv411p -c:v dvvideo"],
)
def test_output_that_players_refuse_gets_a_hint_and_has_a_remedy(run, convert, probe, source):
    run(f"T -t 0.12 {source} in.mov")
    assert "add --pixel-format yuv420p" in convert("in.mov", "-o", "own.mp4", "--factor", 1).err
    for flags in (["--pixel-format", "yuv420p"], ["--encoder-option", "pix_fmt=yuv420p"]):
        assert "browsers" not in convert("in.mov", "-o", "out.mp4", "--factor", 1, "--overwrite", *flags).err
        assert [probe("out.mp4")["streams"][0][key].replace("j", "") for key in ("codec_name", "pix_fmt")] == [
            "h264",
            "yuv420p",
        ]


@pytest.mark.parametrize(
    ("name", "message"), [("yuv42", "unknown"), ("yuva420p", "cannot hold"), ("yuv420p", "odd size")]
)
def test_a_pixel_format_that_cannot_be_is_refused(make, refused, name, message):
    assert message in refused(
        "interpolate", make("in.mkv", "-c:v", "ffv1", size="63x47"), "-o", "out.mp4", "--pixel-format", name
    )
