"""What must always hold, over drawn inputs, as FFmpeg's own program sees it.

Each property has 40 seeds. The first few are quick tests, and the rest are marked `thorough`.
"""

import random
import struct
from fractions import Fraction
from pathlib import Path

import numpy as np
import OpenEXR
import pytest
from helpers import pan, save_image, texture
from PIL import Image, ImageDraw, ImageFont

import sepconv_lab
from sepconv_lab.media.exr import read_exr


def drawn(quick=4, count=40):
    seeds = [pytest.param(seed, marks=[pytest.mark.thorough] * (seed >= quick)) for seed in range(count)]
    return pytest.mark.parametrize("seed", seeds)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@drawn()
def test_nothing_that_existed_is_replaced(lab, blender, run, seed):
    draw = random.Random(seed)
    output = draw.choice(["out/", "out/a.mkv", "out/f%03d.png", "out/a.gif", "batch", "batch"])
    Path("card").mkdir()
    Path("out").mkdir()
    for card in range(2):
        for name in ("a", draw.choice("bc")):
            run(f"-y -f lavfi -i testsrc=s={draw.choice([32, 48])}x32,hue=h={90 * card} -frames:v 3 card/{name}.mkv")
        arguments = ["card", "-o", "out"] if output == "batch" else ["card/a.mkv", "-o", output]
        before = contents("out")
        lab("interpolate", "--model", blender, *arguments, status=card)
        assert before.items() <= contents("out").items() and contents("out")


@drawn()
def test_source_frames_on_the_grid_are_unchanged(convert, run, decode, seed):
    """Film, as it is or padded in any phase of its cadence, by repeats or by telecine."""
    draw = random.Random(seed)
    pixel_format = draw.choice(["yuv420p", "yuv422p10le", "yuv444p12le", "yuv420p10le"])
    rate, padded = draw.choice([(24, 30), (24, 30), (25, 30), (24, 60), (12, 24), (24, "telecine"), (30, 30)])
    factor, skipped = draw.choice([1, 2]), draw.randrange(5)
    for number, frame in enumerate(pan(seed, 30, 48, 64, step=3)):
        save_image(Path(f"film/{number}.png"), frame)
    run(f"-r {rate} -i film/%d.png -vf format={pixel_format} -c:v ffv1 film.{draw.choice(['mkv', 'nut'])}")
    (film,) = Path().glob("film.*")
    padding = "telecine,setfield=tff" if padded == "telecine" else f"fps={padded}"
    source = f"in.{draw.choice(['mkv', 'nut', 'avi'])}"
    cut = f"trim=start_frame={skipped},setpts=PTS-STARTPTS"
    run(f"-i {film} -vf {padding},{cut} -r {30 if padded == 'telecine' else padded} -c:v ffv1 {source}")

    flags = ["--dedup", *["--deinterlace"] * (padded == "telecine")]
    convert(source, "-o", "out.mkv", "--codec", "ffv1", "--fps", rate * factor, *flags)
    real = {frame.tobytes(): number for number, frame in enumerate(decode(film, pixel_format))}
    found = [(place, real.get(frame.tobytes())) for place, frame in enumerate(decode("out.mkv", pixel_format))]
    places = {number: place for place, number in reversed(found) if number is not None}
    whole = range(skipped + 1, 29)  # The cut may leave half of the first one.
    assert set(whole) <= places.keys()
    assert len({places[number] - factor * number for number in whole}) == 1


@drawn(quick=3)
def test_a_small_subject_moves_evenly_whatever_the_flags_say(lab, run, decode, seed):
    draw = random.Random(seed)
    side, is_interlaced, rests = draw.choice([8, 12, 20]), draw.random() < 0.4, draw.choice([0, 0, 14])
    top, order = draw.randrange(20, 240, 2), draw.choice("tb")
    ground = texture(seed, 288, 352) // 2
    per_frame = 2 if is_interlaced else 1
    for number in range((rests + 8) * per_frame):
        frame = ground.copy()
        left = 40 + 4 // per_frame * max(number - rests * per_frame, 0)
        frame[top : top + side, left : left + side] = 255
        save_image(Path(f"in/{number}.png"), frame)
    fields = f"interlace=scan={order}ff:lowpass=off" if is_interlaced else f"setfield={order}ff"
    codec, name = draw.choice([("mpeg2video -q:v 2", "in.ts"), ("libx264 -crf 10", "in.mp4")])
    run(f"-r {25 * per_frame} -i in/%d.png -vf {fields},format=yuv420p -flags +ilme+ildct -c:v {codec} {name}")
    lab("interpolate", name, "-o", "out.mkv", "--codec", "ffv1", "--fps", 50)
    rows = decode("out.mkv", "gray").reshape(-1, 288, 352)[:, top + 2 : top + side - 2].mean(1)
    places = [np.flatnonzero(row > 200).mean() for row in rows[2 * rests :][2:13]]
    assert np.diff(places) == pytest.approx([2] * 10, abs=1)


@drawn()
def test_sound_has_the_times_of_a_copy(convert, run, probe, seed):
    draw = random.Random(seed)
    codecs = {"avi": ["ac3", "ac3", "mp2", "libmp3lame", "pcm_s16le"], "mkv": ["ac3", "flac", "aac", "libopus"]}
    codecs |= {"mp4": ["aac", "ac3"], "mov": ["aac", "pcm_s16le", "ac3"]}
    kind = ["avi", "mkv", "mp4", "avi", "mov"][seed % 5]
    codec = "ac3" if seed == 0 else draw.choice(codecs[kind])
    rate = 48000 if codec == "libopus" else draw.choice([32000, 44100, 48000])
    run(f"-f lavfi -i testsrc=s=32x32:r=10:d=1 A -t 1 -c:v mpeg4 -c:a {codec} -ar {rate} -ac 2 in.{kind}")
    run(f"-i in.{kind} -c copy copy.{kind}")
    convert(f"in.{kind}", "-o", f"out.{kind}")

    def sound(name):
        picture, track = probe(f"{name}.{kind}")["streams"]
        return track["codec_name"], np.array(track["times"]) - float(picture.get("start_time", 0))

    assert sound("out")[0] == sound("copy")[0]
    expected = sound("in" if codec == "libopus" else "copy")[1]  # FFmpeg 5 shifts Opus by its delay in each copy.
    assert sound("out")[1] == pytest.approx(expected, abs=0.0011)


@drawn(quick=10)
def test_one_numbered_sequence_converts_whole(convert, seed):
    draw = random.Random(seed)
    starts = ["take1_", "cam2_", "render_v2.", "frame (", "", "4k_2024-05-01_", "a1b2c", "Scene 12 - ", "%d_100%_"]
    start = starts[seed % len(starts)]
    end = ")" if "(" in start else draw.choice(["", "_v3", ".left", "_1080p"])
    first, digits = (1, 1) if "(" in start else (draw.choice([0, 1, 7, 95]), draw.choice([1, 1, 2, 4]))
    frames = pan(seed, 12, 16, 16)
    for number, frame in enumerate(frames, first):
        name = "frame" if start == "frame (" and number == 1 else f"{start}{number:0{digits}}{end}"
        save_image(Path(f"in/{name}.png"), frame)
    convert("in", "-o", "out/")
    assert np.array_equal([Image.open(path) for path in sorted(Path("out").iterdir())[::2]], frames)


def test_the_advice_about_two_sequences_names_all_frames_of_one(refused, convert):
    for take in (1, 2):
        for number, frame in enumerate(pan(take, 12, 16, 16), 1):
            save_image(Path(f"in/take{take}_{number}.png"), frame)
    assert "take1_%d.png and take2_%d.png" in refused("interpolate", "in", "-o", "out/")
    assert "from 12" in convert("in/take1_%d.png", "-o", "out/").err


def lettered(frame, text, stroke):
    image = Image.fromarray(frame)
    font = ImageFont.load_default(22)
    ImageDraw.Draw(image).text(
        (160, 150), text, font=font, anchor="mm", fill="white", stroke_width=stroke, stroke_fill="black"
    )
    return np.asarray(image)


@pytest.mark.parametrize(("step", "stroke"), [(0, 2), (3, 2), (5, 0)])
def test_text_that_changes_is_shown_whole(step, stroke):
    lines = ["Where are the keys?", "On the kitchen table.", "", "Score 1408", "Score 1409"]
    scene = [frame // 4 * 3 for frame in pan(0, 15, 180, 320, step)]
    frames = [lettered(frame, lines[number // 3], stroke) for number, frame in enumerate(scene)]
    made = list(sepconv_lab.interpolate_frames(frames, factor=4))
    black = np.zeros_like(frames[0])
    for change in range(3, 15, 3):
        for place, nearer in ((4 * change - 3, change - 1), (4 * change - 1, change)):
            line = lines[nearer // 3]
            ink = (lettered(black, line, stroke) == lettered(black + 255, line, stroke)).all(2)
            if step:
                assert np.abs(made[place].astype(int) - frames[nearer])[ink].max(initial=0) <= 3
            else:  # The other line must leave no trace either.
                errors = [np.abs(made[place].astype(int) - frames[end])[135:165] for end in (change - 1, change)]
                assert min(np.square(error).mean() for error in errors) < 255**2 / 1e4


def save_exr(number, header=(), attribute=b"", inf=None):
    channels = {name: (pan(0, 4, 32, 48)[number][..., n] / 255).astype(np.float16) for n, name in enumerate("RGB")}
    if inf is not None:
        channels["G"][10:14, 20 - 2 * number : 24 - 2 * number] = inf
    path = Path(f"in/{number}.exr")
    path.parent.mkdir(exist_ok=True)
    OpenEXR.File({"type": OpenEXR.scanlineimage, "pad": "x" * 100, **dict(header)}, channels).write(str(path))
    if attribute:  # In place of the padding, so that no offset moves.
        pad = b"pad\0string\0" + struct.pack("<i", 100) + b"x" * 100
        rest = len(pad) - len(attribute) - len(b"pad\0string\0") - 4
        shorter = b"pad\0string\0" + struct.pack("<i", rest) + b"x" * rest
        path.write_bytes(path.read_bytes().replace(pad, attribute + shorter))


@pytest.mark.parametrize("inf", [np.inf, -np.inf])
def test_an_exrs_infinities_move_and_do_not_spread(lab, inf):
    for number in range(4):
        save_exr(number, {"framesPerSecond": Fraction(24)}, inf=inf)
    lab("interpolate", "in", "-o", "out/")
    for path in sorted(Path("out").iterdir()):
        file = OpenEXR.File(str(path), separate_channels=True)
        green = file.channels()["G"].pixels
        assert 8 <= (green == inf).sum() <= 24 and np.abs(green[green != inf]).max() <= 1
        assert file.header()["framesPerSecond"] == 48


@pytest.mark.parametrize(
    ("kind", "value"), [(b"stringvector", b""), (b"floatvector", b""), (b"rational", bytes(8)), (b"string", b"caf\xe9")]
)
def test_any_valid_attribute_is_carried(convert, kind, value):
    attribute = b"note\0" + kind + b"\0" + struct.pack("<i", len(value)) + value
    for number in range(2):
        save_exr(number, attribute=attribute)
    convert("in", "-o", "out/")
    assert [attribute in content for content in contents("out").values()] == [True] * 4


@pytest.mark.parametrize("compression", ["DWAA", "DWAB", "B44"])
def test_a_lossy_exr_is_not_compressed_again(convert, compression):
    for number in range(2):
        save_exr(number, {"compression": getattr(OpenEXR, f"{compression}_COMPRESSION")})
    convert("in", "-o", "out/")
    assert np.array_equal(read_exr(Path("out/00000002.exr")).pixels, read_exr(Path("in/1.exr")).pixels)


@pytest.mark.parametrize("phase", [8, 13])
def test_one_repeat_in_24_is_found_beside_a_running_clock(convert, decode, run, phase):
    film = pan(0, 40, 144, 256, step=3)
    shown = [number for number in range(40) for _ in range(1 + (number % 24 == phase))]
    for tick, number in enumerate(shown):
        image = Image.fromarray(film[number])
        ImageDraw.Draw(image).rectangle((0, 0, 70, 22), "black")
        ImageDraw.Draw(image).text((4, 2), f"0:{tick:02}", font=ImageFont.load_default(16), fill="white")
        save_image(Path(f"in/{tick}.png"), np.asarray(image))
    convert("in", "-o", "out.mkv", "--codec", "ffv1", "--dedup", "--fps", 50)
    below_the_clock = decode("out.mkv", "gray").reshape(-1, 144, 256)[:-3, 40:]
    change = np.abs(np.diff(below_the_clock, axis=0)).mean((1, 2))
    assert change.min() > np.median(change) / 2


@pytest.mark.parametrize("names", ["img_14h05m30s img_14h05m50s img_14h06m30s", "DSC01_1 DSC01_2 DSC02_3 DSC02_4"])
def test_two_numbers_that_rise_together_are_one_sequence(convert, names):
    for name, frame in zip(names.split(), pan(0, 4, 16, 16), strict=False):
        save_image(Path(f"in/{name}.png"), frame)
    assert f"from {len(names.split())}" in convert("in", "-o", "out/").err
