"""Repeated frames, fields, loops, gaps and cuts."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import pan, save_clip, save_image, texture
from PIL import Image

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
    assert "--deinterlace" in convert("in.mkv", "-o", "combed.mp4").err
    assert "--deinterlace" not in convert("in.mkv", "-o", "out.mp4", "--deinterlace").err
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
