"""Colour, depth, orientation, size and cuts."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import pan, save_clip, save_image, texture
from PIL import Image, ImageCms, ImageOps

import sepconv_lab
from sepconv_lab.data.triplets import to_floats
from sepconv_lab.inference.baselines import blend, repeat

TAGS = ("color_range", "color_space", "color_primaries", "color_transfer", "pix_fmt")


def tagged(matrix, value_range, primaries="bt709", transfer="bt709"):
    return (
        "-vf",
        f"scale=out_color_matrix={matrix}:out_range={value_range}",
        "-colorspace",
        {"bt2020": "bt2020nc"}.get(matrix, matrix),
        "-color_range",
        value_range,
        "-color_primaries",
        primaries,
        "-color_trc",
        transfer,
    )


@pytest.mark.parametrize(
    ("size", "options"),
    [
        ("64x48", (*tagged("smpte170m", "tv", "smpte170m", "smpte170m"), "-pix_fmt", "yuv420p")),
        ("64x48", (*tagged("bt709", "tv"), "-pix_fmt", "yuv420p")),
        ("64x48", (*tagged("bt709", "pc"), "-pix_fmt", "yuvj420p")),
        ("1280x720", ("-vf", "scale=out_color_matrix=bt709", "-pix_fmt", "yuv420p")),
        ("96x64", (*tagged("bt2020", "tv", "bt2020", "smpte2084"), "-pix_fmt", "yuv420p10le")),
        ("96x64", (*tagged("bt2020", "tv", "bt2020", "arib-std-b67"), "-pix_fmt", "yuv422p10le")),
    ],
    ids=["601", "709", "full", "untagged HD", "HDR10", "HLG"],
)
def test_colours_and_tags_are_kept(ffmpeg, lab, probe, decode, size, options):
    colours = np.array([200, 60, 40]), np.array([40, 180, 90])
    picture = f"color=size={size},trim=end_frame=2,format=gbrp,geq=r='200-160*N':g='60+120*N':b='40+50*N'"
    ffmpeg("-f", "lavfi", "-i", picture, *options, "-qp", 0, "-preset", "ultrafast", "in.mp4")
    seen = []
    sepconv_lab.interpolate_file("in.mp4", "out.mp4", model=lambda *frames: seen.extend(frames) or blend(*frames))
    assert np.abs(torch.cat(seen)[:, :, 0, 0].numpy() * 255 - colours).max() < 2.5
    before, after = (probe(name)["streams"][0] for name in ("in.mp4", "out.mp4"))
    assert [after.get(tag) for tag in TAGS] == [before.get(tag) for tag in TAGS]
    source, made = (decode(name, before["pix_fmt"]) for name in ("in.mp4", "out.mp4"))
    assert np.abs(made[:3] - [source[0], source.mean(0), source[1]]).mean(1).max() < (
        4 if "10" in before["pix_fmt"] else 1
    )
    sepconv_lab.interpolate_file("in.mp4", "frames", model=blend)
    assert np.abs(decode("frames/00000002.png")[0, :3] - colours[1]).max() <= 3


@pytest.mark.parametrize(
    "pixel_format", ["yuv420p", "yuv422p10le", "yuv444p16le", "yuva420p", "yuv411p", "bgr0", "gbrp12le", "gray"]
)
def test_what_the_model_leaves_alone_returns_to_the_same_codes(ffmpeg, lab, decode, pixel_format):
    """Noise at an odd size, much of it outside RGB's gamut: any loss would flicker against the source frames."""
    ffmpeg(
        "-f",
        "lavfi",
        "-i",
        "testsrc2=size=36x20,trim=end_frame=3,format=yuv444p,noise=alls=100:allf=t,crop=35:19",
        "-pix_fmt",
        pixel_format,
        "-c:v",
        "ffv1",
        "in.mkv",
    )
    sepconv_lab.interpolate_file("in.mkv", "out.mkv", model=repeat, codec="ffv1", detect_cuts=False)
    source, made = (decode(name, pixel_format) for name in ("in.mkv", "out.mkv"))
    assert np.array_equal(made, source.repeat(2, 0))


def test_hdr10_metadata_is_kept(make, convert):
    display = "G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"
    parameters = f"log-level=none:master-display={display}:max-cll=1000,400"
    convert(
        make("in.mp4", "-c:v", "libx265", "-pix_fmt", "yuv420p10le", "-x265-params", parameters, size="96x64"),
        "-o",
        "out.mp4",
    )

    def side_data(name):
        frames = json.loads(subprocess.check_output(["ffprobe", "-v", "error", "-of", "json", "-show_frames", name]))[
            "frames"
        ]
        return [each for each in frames[0]["side_data_list"] if "max_luminance" in each or "max_content" in each]

    assert len(side_data("in.mp4")) == 2
    assert side_data("out.mp4") == side_data("in.mp4")


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_16_bit_images(ffmpeg, convert, decode, suffix):
    pixels = np.random.default_rng(0).integers(0, 65536, (2, 5 * 7 * 3), "<u2")
    for name, samples in zip("ab", pixels, strict=True):
        ffmpeg(
            "-f", "rawvideo", "-pix_fmt", "rgb48le", "-s", "7x5", "-i", "-", f"{name}.{suffix}", input=samples.tobytes()
        )
    convert(f"a.{suffix}", f"b.{suffix}", "-o", f"mid.{suffix}")
    assert np.abs(decode(f"mid.{suffix}", "rgb48le") - pixels.mean(0)).max() <= 0.51


@pytest.mark.parametrize(
    ("mode", "suffix"),
    [
        ("L", "png"),
        ("1", "png"),
        ("P", "png"),
        ("P", "gif"),
        ("CMYK", "jpg"),
        ("RGB", "webp"),
        ("RGB", "bmp"),
        ("CMYK", "tif"),
    ],
)
def test_images_are_read_as_a_viewer_shows_them(convert, mode, suffix):
    for seed, name in enumerate("ab"):
        Image.fromarray(texture(seed, 9, 13)).convert(mode).save(f"{name}.{suffix}")
    convert(f"a.{suffix}", f"b.{suffix}", "-o", "mid.png", "--time", 0.25)
    first, last = (np.array(Image.open(f"{name}.{suffix}").convert("RGB"), float) for name in "ab")
    assert Image.open("mid.png").mode == ("L" if mode in ("L", "1") else "RGB")
    assert np.abs(np.array(Image.open("mid.png").convert("RGB")) - (0.75 * first + 0.25 * last)).max() <= 0.51


@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation_and_profile(convert, orientation):
    exif, profile = Image.Exif(), ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif[0x0112] = orientation
    Image.fromarray(texture(0, 9, 13)).save("a.jpg", exif=exif, icc_profile=profile)
    upright = np.array(ImageOps.exif_transpose(Image.open("a.jpg")))
    convert("a.jpg", save_image(Path("b.png"), upright), "-o", "mid.png")
    assert np.array_equal(Image.open("mid.png"), upright)
    assert Image.open("mid.png").info["icc_profile"] == profile


def test_alpha_moves_with_the_colours_and_hidden_colours_stay_hidden(lab, blender):
    model, pixels = sepconv_lab.load(blender), np.zeros((2, 6, 8, 4), np.uint8)
    for layer in model.network.head_outputs[2:]:
        layer.bias.copy_(layer.bias.roll(1))  # Both horizontal kernels now look one pixel to the right.
    pixels[..., 1] = 255
    pixels[0, :, 4], pixels[1, :, 4:6] = (200, 0, 0, 255), (100, 0, 0, 255)
    sepconv_lab.interpolate_file(
        [save_image(Path(f"{n}.png"), each) for n, each in enumerate(pixels)],
        "mid.png",
        model=model,
        precision="float32",
    )
    row = np.array(Image.open("mid.png"))[0].astype(int)
    assert np.abs(row[2:6] - [[0, 0, 0, 0], [150, 0, 0, 255], [100, 0, 0, 127.5], [0, 0, 0, 0]]).max() <= 0.5


@pytest.mark.parametrize("angle", [90, 180, 270])
@pytest.mark.parametrize("output", ["out.mp4", "out.mkv", "out"])
def test_rotated_video_displays_as_its_source(make, ffmpeg, convert, decode, angle, output):
    plain = make("plain.mp4", "-pix_fmt", "yuv444p", frames=2)
    try:
        ffmpeg("-display_rotation", angle, "-i", plain, "-c", "copy", "in.mp4", stderr=subprocess.DEVNULL)
    except subprocess.CalledProcessError:  # Before FFmpeg 6.
        ffmpeg("-i", plain, "-c", "copy", "-metadata:s:v", f"rotate={angle}", "in.mp4")
    convert("in.mp4", "-o", output, *(("--quality", 0) if "." in output else ()))
    expected = decode("in.mp4")[0]
    assert not np.array_equal(expected, decode(plain)[0])
    assert np.abs(decode(output if "." in output else "out/00000000.png")[0] - expected).max() <= 2


@pytest.mark.parametrize("output", ["out.mp4", "out.mkv", "out.webm", "out"])
def test_non_square_pixels(make, convert, probe, output):
    convert(make("in.mkv", "-vf", "setsar=3/2"), "-o", output)
    video = probe(output if "." in output else "out/00000001.png")["streams"][0]
    across, down = map(int, video.get("sample_aspect_ratio", "1:1").replace("0:1", "1:1").split(":"))
    assert (video["width"] * across / down, video["height"]) == (96, 48)
    assert output not in ("out.mp4", "out.mkv") or video["width"] == 64


@pytest.mark.parametrize(("width", "height"), [(1, 1), (17, 31), (853, 481)])
def test_the_size_is_kept(convert, probe, width, height):
    convert(save_clip(Path("in.mkv"), pan(0, 2, height, width)), "-o", "out.mp4")
    (video,) = probe("out.mp4")["streams"]
    assert (video["width"], video["height"], len(video["times"])) == (width, height, 4)


@pytest.mark.parametrize(
    ("codec", "output"),
    [
        ("hevc", "o.mp4"),
        ("vp9", "o.webm"),
        ("av1", "o.mkv"),
        ("prores", "o.mov"),
        ("h264", "o.ts"),
        ("gif", "o.gif"),
        ("mpeg4", "o.avi"),
    ],
)
def test_other_codecs(convert, decode, codec, output):
    frames = pan(0, 3, 64, 96)
    convert(save_clip(Path("in.mkv"), frames), "-o", output, "--codec", codec)
    made = decode(output)
    assert len(made) == 6
    assert np.abs(made[2] - frames[1].ravel()).mean() < 8


def test_a_gif_keeps_its_uneven_delays(convert, probe):
    first, *rest = map(Image.fromarray, pan(0, 3))
    first.save("in.gif", save_all=True, append_images=rest, duration=[100, 300, 200], loop=0)
    convert("in.gif", "-o", "out.gif")
    made = probe("out.gif")
    assert made["streams"][0]["times"] == pytest.approx([0, 0.05, 0.1, 0.25, 0.4, 0.5])
    assert "warning" not in convert("in.gif", "-o", "out.mp4").err
    assert probe("out.mp4")["streams"][0]["pix_fmt"] == "yuv420p"


def doubled(frames, **options):
    return list(sepconv_lab.interpolate_frames(frames, model=blend, **options))


def test_a_cut_holds_a_source_frame_but_a_fast_pan_and_a_flash_do_not():
    still, fast = pan(0, 2, 180, 320), pan(1, 2, 180, 320, step=70)
    flash = (fast[1] * 0.6 + 100).astype(np.uint8)
    frames = [*still, *fast, flash]
    held = [np.array_equal(made, before) for made, before in zip(doubled(frames)[1::2], frames, strict=True)]
    assert held == [False, True, False, False, True]
    assert not np.array_equal(doubled(frames, detect_cuts=False)[3], still[1])


def test_identical_frames_come_out_unchanged():
    frame = texture(0, 20, 30)
    made = list(sepconv_lab.interpolate_frames([frame] * 2, model=lambda *_: torch.rand(1, 3, 20, 30), factor=3))
    assert np.array_equal(made, [frame] * 6)


def test_the_iterator_is_lazy_and_gives_the_models_own_result(blender):
    frames, taken = pan(0, 50), []
    made = sepconv_lab.interpolate_frames(
        (taken.append(1) or frame for frame in frames), model=blender, ensemble=2, precision="float32"
    )
    first, middle = next(made), next(made)
    direct = sepconv_lab.load(blender)(*to_floats(np.stack(frames[:2]))[:, None])[0].permute(1, 2, 0).numpy()
    assert (len(taken), np.array_equal(first, frames[0])) == (2, True)
    assert np.abs(middle - 255 * direct).max() <= 0.501
