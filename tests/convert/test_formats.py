"""Transparency, animations, deep images, and the tags that tell a player how to show a picture."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
import tifffile
from helpers import pan, texture
from PIL import Image

import sepconv_lab

STICKER = "-f lavfi -i color=red:s=24x24:r=10:d=1,format=rgba,pad=96:64:10:20:color={}@0,scroll=h=-0.03"
STICKERS = {
    "in.gif": STICKER.format("black") + ",split[a][b];[a]palettegen[p];[b][p]paletteuse",
    "in.webm": STICKER.format("white") + " -c:v libvpx-vp9 -pix_fmt yuva420p",
    "in.mov": STICKER.format("white") + " -c:v prores_ks -pix_fmt yuva444p10le",
    "in.apng": STICKER.format("white"),
}


@pytest.mark.parametrize("name", STICKERS)
@pytest.mark.parametrize(("flags", "under"), [((), (0, 0, 0)), (("--background", "20a0ff"), (32, 160, 255))])
def test_every_frame_is_laid_on_one_background(run, convert, decode, name, flags, under):
    run(f"{STICKERS[name]} {name}")
    assert ("alpha is dropped" in convert(name, "-o", "out.mp4", *flags).err) == (not flags)
    corners = decode(
        "out.mp4", "rgb24", "-vf", "scale=in_color_matrix=" + ("bt709" if name in ("in.gif", "in.apng") else "bt601")
    )[:, :3]
    assert len(corners) == 20 and np.abs(corners - under).max() <= 4


@pytest.mark.parametrize(
    ("name", "output"),
    [
        ("in.webm", "out.webm"),
        ("in.webm", "out"),
        ("in.mov", "out.mov"),
        ("in.mov", "out.webm"),
        ("in.gif", "out.gif"),
        ("in.gif", "out.mkv"),
        ("in.gif", "out.png"),
        ("in.apng", "out.webp"),
        ("in.apng", "out.avif"),
    ],
)
def test_alpha_is_kept_where_the_output_has_it(run, ffmpeg, convert, name, output):
    run(f"{STICKERS[name]} {name}")
    assert "alpha is dropped" not in convert(name, "-o", output).err
    if output in ("out.webp", "out.avif"):  # FFmpeg's program reads neither with its alpha.
        image = Image.open(output)
        alpha = np.stack(
            [image.seek(index) or np.array(image.convert("RGBA"))[..., 3] for index in range(image.n_frames)]
        )
    else:
        source = (
            ("-c:v", "libvpx-vp9", "-i", output)
            if output in ("out.webm", "out.mkv")
            else ("-i", output if "." in output else "out/%08d.png")
        )
        raw = ffmpeg(*source, "-fps_mode", "passthrough", "-pix_fmt", "rgba", "-f", "rawvideo", "-")
        alpha = np.frombuffer(raw, np.uint8).reshape(-1, 64, 96, 4)[..., 3]
    assert len(alpha) >= 19 and alpha[:, 0].max() <= 2
    assert alpha.sum((1, 2)) / 255 == pytest.approx([24 * 24] * len(alpha), rel=0.15)


@pytest.mark.parametrize(
    ("options", "name"),
    [("-c:v libwebp_anim", "a.webp"), ("-f apng", "a.png"), ("-pix_fmt yuv420p -cpu-used 8 -t 0.4", "a.avif")],
)
def test_animations_are_read_and_written(run, convert, times, name, options):
    try:
        run(f"T {options} {name}")
    except subprocess.CalledProcessError:
        pytest.skip("this FFmpeg cannot write it")
    seconds = 0.4 if name == "a.avif" else 2
    convert(name, "-o", "out.mp4")
    assert times("out.mp4") == pytest.approx(np.arange(seconds * 50 + 1) / 50, abs=1e-3)
    convert(name, "-o", again := "out" + Path(name).suffix)
    image = Image.open(again)
    delays = [image.seek(index) or (image.load() and image.info["duration"]) for index in range(image.n_frames)]
    assert (delays[0], sum(delays)) == (20, 1000 * seconds)


DEEP = np.random.default_rng(0).integers(0, 65536, (40, 48, 4), np.uint16)
TIFFS = {
    "tiled": (DEEP[..., :3], {"photometric": "rgb", "tile": (32, 32)}, DEEP[..., :3]),
    "planes": (DEEP.transpose(2, 0, 1)[:3], {"photometric": "rgb", "planarconfig": "separate"}, DEEP[..., :3]),
    "lzw": (DEEP, {"photometric": "rgb", "extrasamples": [2], "compression": "lzw", "tile": (16, 16)}, DEEP),
    "grey": (DEEP[..., 0], {"tile": (32, 32), "byteorder": ">"}, DEEP[..., 0]),
    "inverted": (DEEP[..., 0], {"photometric": "miniswhite"}, 65535 - DEEP[..., 0]),
    "inks": (DEEP, {"photometric": "separated"}, (65535.0 - DEEP[..., :3]) * (1 - DEEP[..., 3:] / 65535)),
    "float": (floats := DEEP[..., :3].astype(np.float32) / 1000, {"photometric": "rgb"}, floats),
    "8-bit tiles": (
        (DEEP[..., :3] >> 8).astype(np.uint8),
        {"photometric": "rgb", "tile": (32, 32)},
        DEEP[..., :3] >> 8,
    ),
}


@pytest.mark.parametrize("kind", TIFFS)
def test_tiffs_keep_their_depth_and_channels(convert, kind):
    stored, options, shown = TIFFS[kind]
    if kind == "lzw":
        pytest.importorskip("imagecodecs")
    tifffile.imwrite("a.tif", stored, **options)
    convert("a.tif", "a.tif", "-o", "mid.tif")
    made = tifffile.imread("mid.tif")
    assert (made.dtype, made.shape) == (stored.dtype, shown.shape)
    assert np.abs(made.astype(float) - shown).max() <= 0.51


def test_exr_keeps_values_above_one_and_moves_them(ffmpeg, lab):
    """A dim pan with lights of 50, which the built-in model must follow."""
    light = (np.stack(pan(0, 5, 64, 96, step=3)) / 255.0) ** 2.2 * 0.1
    for index in range(5):
        light[index, 28:36, 60 - 3 * index : 68 - 3 * index] = 50
    planar = light.astype("<f4").transpose(0, 3, 1, 2)[:, [1, 2, 0]]
    Path("in").mkdir()
    ffmpeg(
        "-f", "rawvideo", "-pix_fmt", "gbrpf32le", "-s", "96x64", "-i", "-", "in/%04d.exr", input=planar[::2].tobytes()
    )
    lab("interpolate", "in", "-o", "out")
    made = np.frombuffer(ffmpeg("-i", "out/%08d.exr", "-pix_fmt", "gbrpf32le", "-f", "rawvideo", "-"), "<f4").reshape(
        6, 3, 64, 96
    )
    assert np.array_equal(made[:5:2], planar[::2])
    assert made[1, :, 30:34, 59:63] == pytest.approx(50, rel=0.05)
    assert np.median(np.abs(made[1] / planar[1] - 1)) < 0.02
    assert "values above 1 are clipped" in lab("interpolate", "in", "-o", "out.mp4").err


@pytest.mark.parametrize(
    ("suffix", "layout"),
    [("dpx", "gbrp10le"), ("dpx", "rgb48le"), ("tga", "bgr24"), ("png", "gray"), ("png", "gray16be"), ("png", "ya8")],
)
def test_sequences_come_out_as_they_went_in(run, convert, decode, probe, suffix, layout):
    Path("in").mkdir()
    run(f"T -frames:v 3 -pix_fmt {layout} in/%04d.{suffix}")
    convert("in", "-o", "out")
    assert (
        probe(f"out/00000001.{suffix}")["streams"][0]["pix_fmt"] == probe(f"in/0001.{suffix}")["streams"][0]["pix_fmt"]
    )
    source, made = decode(f"in/%04d.{suffix}", "rgb48le"), decode(f"out/%08d.{suffix}", "rgb48le")
    assert np.array_equal(made[::2], source)
    assert np.abs(made[1] - source[:2].mean(0)).max() <= 260


@pytest.mark.parametrize("suffix", ["heic", "avif"])
def test_phone_stills(convert, suffix):
    pixels = texture(0, 64, 96)
    if suffix == "heic":
        pytest.importorskip("pillow_heif").from_pillow(Image.fromarray(pixels)).save("a.heic", quality=95, chroma=444)
    else:
        Image.fromarray(pixels).save("a.avif", quality=95, subsampling="4:4:4")
    convert(f"a.{suffix}", f"a.{suffix}", "-o", "mid.png")
    assert np.abs(np.array(Image.open("mid.png"), int) - pixels).mean() < 2


@pytest.mark.parametrize("output", ["out.gif", "frames"])
def test_hdr_that_loses_its_tags_says_so(run, convert, output):
    run("T -frames:v 2 -pix_fmt yuv420p10le -color_trc smpte2084 -color_primaries bt2020 in.mkv")
    assert convert("in.mkv", "-o", output).err.count("HDR tags are not kept") == 1


def test_vp8_keeps_the_matrix_that_its_file_names(run, convert, probe):
    run("T -frames:v 2 -c:v libvpx -colorspace bt709 -color_primaries bt709 -color_trc bt709 in.webm")
    convert("in.webm", "-o", "out.mp4")
    assert probe("out.mp4")["streams"][0]["color_space"] == "bt709"


def test_a_3d_tag_is_kept_or_missed_aloud(run, convert, probe):
    run("T -frames:v 2 -c:v mpeg4 -metadata:s:v stereo_mode=left_right in.mkv")
    run("-i in.mkv -c copy -strict unofficial in.mp4")
    assert "3-D tag" in convert("in.mp4", "-o", "out.mp4", "--codec", "hevc").err
    assert "3-D tag" not in convert("in.mkv", "-o", "out.mkv").err
    assert probe("out.mkv")["streams"][0]["tags"]["stereo_mode"] == "left_right"
    convert("in.mp4", "-o", "from_mp4.mkv")
    assert probe("from_mp4.mkv")["streams"][0]["tags"]["stereo_mode"] == "left_right"


@pytest.mark.parametrize(
    ("rate", "timecode", "start", "expected"),
    [("25", "01:02:03:10", 0, "01:02:03:20"), ("30000/1001", "00:00:59;25", 0.2, "00:01:00;06")],
)
def test_a_timecode_is_kept(run, convert, probe, rate, timecode, start, expected):
    run(f"-f lavfi -i testsrc2=s=64x48:r={rate}:d=0.5 -timecode {timecode} in.mov")
    assert "warning" not in convert("in.mov", "-o", "out.mov", "--start", start).err
    assert probe("out.mov")["streams"][1]["tags"]["timecode"] == expected


def test_a_float_image_goes_to_a_function_as_it_is(tmp_path):
    for name, value in (("a", 2), ("b", 6)):
        tifffile.imwrite(tmp_path / f"{name}.tif", np.full((8, 8), value, np.float32))
    sepconv_lab.interpolate_file(
        [tmp_path / "a.tif", tmp_path / "b.tif"], tmp_path / "mid.tif", model=lambda a, b: (a + b) / 2
    )
    assert (tifffile.imread(tmp_path / "mid.tif") == np.full((8, 8), 4)).all()


def test_a_tag_that_is_not_utf8_is_borne(run, convert):
    run("T -frames:v 2 -metadata title=cafX -c:v mpeg4 in.avi")
    Path("in.avi").write_bytes(Path("in.avi").read_bytes().replace(b"cafX", b"caf\xe9"))
    convert("in.avi", "-o", "out.mkv")
    assert b"caf" in Path("out.mkv").read_bytes()[:2000]
