"""Repeated frames, fields, loops, gaps and cuts."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import pan, save_clip, save_image, texture
from PIL import Image, ImageDraw

import sepconv_lab
from sepconv_lab.inference.baselines import blend

WIDTH, HEIGHT = 192, 64


def square_at(place):
    """A white square whose left edge is at any fraction of a pixel, on a dim texture."""
    x = np.arange(WIDTH)
    cover = np.clip(np.minimum(x + 1 - place, place + 24 - x), 0, 1) * (np.abs(np.arange(HEIGHT) - 31.5) < 12)[:, None]
    return (texture(0, HEIGHT, WIDTH) * 0.3 * (1 - cover[..., None]) + 240 * cover[..., None]).astype(np.uint8)


def places(frames):
    """The square's middle."""
    weights = np.clip(frames.reshape(-1, HEIGHT, WIDTH)[:, 24:40].mean(1) - 80, 0, None)
    return weights @ np.arange(WIDTH) / weights.sum(1)


@pytest.mark.parametrize("lossy", [False, True])
@pytest.mark.parametrize("cadence", [(2,), (3,), (3, 2), (2, 1, 1, 1)], ids=["twos", "threes", "3:2", "24 in 30"])
def test_dedup_makes_motion_even(run, lab, decode, cadence, lossy):
    counts = (cadence * 16)[:16]
    save_clip(Path("drawn.mkv"), [square_at(8 + 8 * n) for n, count in enumerate(counts) for _ in range(count)])
    run(f"-i drawn.mkv {'-c:v libx264 -crf 28 -g 11 -pix_fmt yuv420p' if lossy else '-c copy'} in.mkv")
    assert "--dedup" not in lab("interpolate", "in.mkv", "-o", "out.mkv", "--dedup", "--codec", "ffv1").err
    found = places(decode("out.mkv", "gray"))
    assert len(found) == 2 * sum(counts)
    moving = found[: 2 * sum(counts[:-1]) - 1]
    ideal = np.arange(len(moving)) * 8 / np.mean(cadence) / 2
    assert np.ptp(moving - ideal) < 1


def test_many_repeats_get_a_hint_and_a_long_still_stays_still(convert, decode):
    spots = [8, 8, 16, 16, 24, 24, 32, 32, 40, 40, *[48] * 20, 56, 56, 64, 64, 72, 72, 80, 80, 88, 88]
    save_clip(Path("in.mkv"), list(map(square_at, spots)))
    assert "add --dedup" in convert("in.mkv", "-o", "plain.mp4").err
    convert("in.mkv", "-o", "out.mkv", "--dedup", "--codec", "ffv1")
    assert (decode("out.mkv")[20:59] == square_at(48).ravel()).all()
    assert "Hint" not in convert(save_clip(Path("even.mkv"), pan(0, 30, step=1)), "-o", "even.mp4").err


@pytest.mark.parametrize(("order", "is_marked"), [("tff", True), ("bff", True), ("tff", False), ("bff", False)])
def test_deinterlacing(run, convert, decode, probe, order, is_marked):
    save_clip(Path("fields.mkv"), [square_at(8 + 6 * n) for n in range(20)])
    weave = f"tinterlace=interleave_{'top' if order == 'tff' else 'bottom'},setfield={order if is_marked else 'prog'}"
    run(f"-i fields.mkv -vf {weave} -pix_fmt yuv422p -c:v libx264 -crf 8 {'-flags +ildct+ilme' * is_marked} in.mkv")
    assert ("add --deinterlace" in convert("in.mkv", "-o", "default.mp4").err) != is_marked
    assert "--deinterlace" not in convert("in.mkv", "-o", "out.mp4", "--deinterlace").err
    assert np.array_equal(decode("default.mp4"), decode("out.mp4")) == is_marked
    made = decode("out.mp4", "gray")
    assert np.diff(places(made)) == pytest.approx([6] * 19, abs=0.5)
    assert np.abs(np.diff(made.reshape(-1, HEIGHT, WIDTH)[:, 24:40], axis=1)).max() < 40
    assert probe("out.mp4")["streams"][0]["r_frame_rate"] == "25/1"


@pytest.mark.parametrize(
    ("repeats", "output"), [(None, "out.gif"), (2, "out.gif"), (0, "out.gif"), (2, "out.webp"), (None, "out.apng")]
)
def test_a_loop_closes_and_its_count_is_kept(convert, repeats, output):
    first, *rest = (Image.new("RGB", (16, 16), (level,) * 3) for level in (40, 120, 200))
    first.save(
        "in.gif", save_all=True, append_images=rest, duration=100, **({} if repeats is None else {"loop": repeats})
    )
    convert("in.gif", "-o", output, "--loop", "--no-cut-detection")
    made = Image.open(output)
    assert made.info.get("loop") == (repeats if output == "out.gif" else (repeats or 0) + 1)
    made.seek(5)
    assert made.convert("L").getpixel((8, 8)) == pytest.approx(120, abs=2)


def test_gaps_in_numbering(convert, decode):
    for number in (1, 2, 3, 5, 6, 14):
        save_image(Path(f"in/{number:04}.png"), np.full((8, 8, 3), 100 + 8 * number, np.uint8))
    assert "gaps, at 4, 7 to 13" in convert("in", "-o", "lurching").err
    assert "warning" not in convert("in", "-o", "even", "--fill-gaps", "--factor", 1).err
    assert decode("even/%08d.png")[:, 0] == pytest.approx(100 + 8 * np.arange(1, 15), abs=2)


def boxed(frame, width, height):
    out = np.zeros((180, 320, 3), np.uint8)
    top, left = (180 - height) // 2, (320 - width) // 2
    out[top : top + height, left : left + width] = Image.fromarray(frame).resize((width, height))
    return out


SURROUNDS = {
    "pillarboxed": lambda frame: boxed(frame, 102, 180),
    "letterboxed": lambda frame: boxed(frame, 320, 100),
    "windowboxed": lambda frame: boxed(frame, 120, 70),
    "dark": lambda frame: frame // 10,
}


def held(frames):
    made = list(sepconv_lab.interpolate_frames(frames, model=lambda *pair: blend(*pair) + torch.tensor(0.1)))
    return [np.array_equal(new, old) for new, old in zip(made[1:-1:2], frames[:-1], strict=True)]


@pytest.mark.parametrize("surround", SURROUNDS)
def test_a_cut_is_found_whatever_surrounds_or_lights_it(surround):
    frames = [SURROUNDS[surround](frame) for seed in (0, 1) for frame in pan(seed, 2, 180, 320, step=9)]
    assert held(frames) == [False, True, False]


def test_a_punch_in_is_a_cut_but_a_zoom_a_fade_and_a_flash_are_not():
    scene = Image.fromarray(texture(0, 60, 106)).resize((640, 360), Image.Resampling.BICUBIC)

    def zoomed(zoom):
        return np.array(
            scene.resize((320, 180), box=(320 - 320 / zoom, 180 - 180 / zoom, 320 + 320 / zoom, 180 + 180 / zoom))
        )

    assert held([zoomed(1), zoomed(1.04), zoomed(1.56), zoomed(1.04)]) == [False, True, True]
    for gains in ((1, 0.75, 0.5, 0.25, 0, 0.25), (1, 2.5, 1, 30, 1)):
        assert not any(held([np.minimum(zoomed(1) * float(gain), 255).astype(np.uint8) for gain in gains]))


def test_the_join_of_two_upright_clips(run, convert, real_data):
    upright = "trim=end_frame=2,scale=102:180,setsar=1"
    graph = f"[0]{upright}[a];[1]{upright}[b];[a][b]concat,settb=1/25,setpts=N,pad=320:180:109:0"
    run(f"-i {real_data}/clips/davis-bear.mp4 -i {real_data}/clips/davis-dog.mp4 -filter_complex {graph} -r 25 in.mp4")
    assert "1 cuts held" in convert("in.mp4", "-o", "out.mp4").err


def film(count=32):
    return save_clip(Path("film.mkv"), [square_at(4 + 5 * n) for n in range(count)])


def assert_even(frames, step):
    found = places(frames)[:-6]  # The last frame is held.
    assert np.ptp(found - step * np.arange(len(found))) < 1.5
    assert np.abs(np.diff(frames.reshape(-1, HEIGHT, WIDTH)[:-6, 24:40], axis=1)).max() < 60


@pytest.mark.parametrize("is_marked", [False, True])
@pytest.mark.parametrize("field", ["top", "bottom"])
@pytest.mark.slow
def test_hard_telecine_is_undone(run, lab, convert, decode, field, is_marked):
    marks = f"setfield={field[0]}ff -flags +ildct+ilme" if is_marked else "setfield=prog"
    run(f"-r 24 -i {film()} -vf format=yuv420p,telecine=first_field={field},{marks} -crf 10 in.mp4")
    for flags in [["--deinterlace"]] if is_marked else ([], ["--dedup"], ["--deinterlace"]):
        assert "add --deinterlace --dedup" in convert("in.mp4", "-o", "hint.mp4", "--overwrite", *flags).err
    flags = [] if is_marked else ["--deinterlace", "--dedup"]
    assert "Hint" not in lab("interpolate", "in.mp4", "-o", "out.mp4", *flags, "--fps", 48).err
    assert_even(decode("out.mp4", "gray"), 2.5)


@pytest.mark.parametrize("is_top_first", [False, True])
def test_soft_telecine_is_undone(run, lab, decode, is_top_first):
    """Each picture's header says which field is first, and whether to show it again."""
    run(f"-r 30000/1001 -i {film()} -c:v mpeg2video -q:v 2 -bf 0 plain.m2v")
    data = bytearray(Path("plain.m2v").read_bytes())
    for found in re.finditer(b"\0\0\1\xb5[\x10-\x1f]", data):
        data[found.end()] &= ~0x08  # Not a progressive sequence.
    for n, found in enumerate(re.finditer(b"\0\0\1\xb5[\x80-\x8f]", data)):
        data[found.end() + 2] |= 0x80 * ((n % 4 in (0, 3)) == is_top_first) | 0x02 * (n % 2 == 0)
    Path("soft.m2v").write_bytes(data)
    run("-fflags +genpts -i soft.m2v -c copy in.vob")
    assert "Hint" not in lab("interpolate", "in.vob", "-o", "out.mp4", "--fps", "48000/1001").err
    assert_even(decode("out.mp4", "gray"), 2.5)


def test_true_video_is_still_deinterlaced_where_film_is_looked_for(run, convert, decode):
    save_clip(Path("fields.mkv"), [square_at(8 + 8 * n) for n in range(20)])
    run("-i fields.mkv -vf tinterlace=interleave_top -pix_fmt yuv422p -crf 8 in.mkv")
    convert("in.mkv", "-o", "out.mp4", "--deinterlace", "--dedup")
    assert np.diff(places(decode("out.mp4", "gray"))) == pytest.approx([8] * 19, abs=0.5)


@pytest.mark.parametrize("cadence", [(2,), (3, 2)])
@pytest.mark.parametrize("overlay", ["timer", "clock", "webcam"])
def test_a_part_that_always_changes_hides_no_repeats(run, lab, decode, overlay, cadence):
    drawn = [square_at(8 + 8 * n) for n, count in enumerate((cadence * 16)[:16]) for _ in range(count)]
    frames = [Image.fromarray(np.pad(each, ((0, 64), (0, 0), (0, 0)))) for each in drawn]
    for n, frame in enumerate(frames):
        if overlay == "timer":
            ImageDraw.Draw(frame).text((140, 100), str(n), font_size=22)
        elif overlay == "clock":  # Its minute ends at a repeat.
            ImageDraw.Draw(frame).text((60, 100), f"{(345 + n) // 360}:{(345 + n) // 6 % 60:02}:00.{n * 167 % 1000:03}")
        else:
            frame.paste(Image.fromarray(texture(n, 28, 48)), (140, 100))
    save_clip(Path("drawn.mkv"), list(map(np.array, frames)))
    run("-i drawn.mkv -vf settb=1/60,setpts=N -r 60 -pix_fmt yuv420p in.mp4")
    assert "Hint" not in lab("interpolate", "in.mp4", "-o", "out.mp4", "--dedup", "--fps", 60).err
    assert_even(decode("out.mp4", "gray", "-vf", f"crop={WIDTH}:{HEIGHT}:0:0"), 8 / np.mean(cadence))


@pytest.mark.parametrize("speed", [0.3, 1, 3])
def test_one_thing_that_moves_is_no_such_part_and_finding_nothing_is_said(convert, decode, speed):
    save_clip(Path("in.mkv"), [square_at(8 + speed * n + 0.02 * n**2) for n in range(30)])
    assert "no repeated frames were found" in convert("in.mkv", "-o", "out.mkv", "--dedup", "--codec", "ffv1").err
    assert np.array_equal(decode("out.mkv")[::2], decode("in.mkv"))


@pytest.mark.parametrize("strength", [14, 30, 70])
def test_grain_is_not_taken_for_interlacing(run, convert, strength):
    run(f"T -t 0.5 -vf noise=c0s={strength}:c0f=t -crf 8 in.mp4")
    assert "Hint" not in convert("in.mp4", "-o", "out.mp4", "--factor", 1).err
