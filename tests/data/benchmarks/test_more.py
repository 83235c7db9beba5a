"""Users' own folders, and the sets of later papers, each as a small tree in its real layout."""

from pathlib import Path

import numpy as np
import pytest
from helpers import pan, save_clip, save_image

from sepconv_lab import InputError
from sepconv_lab.data.benchmarks import xiph
from sepconv_lab.data.benchmarks.catalogue import open_benchmark, open_benchmarks
from sepconv_lab.data.triplets import TimedCropStream
from sepconv_lab.data.videos import find_clips
from sepconv_lab.data.vimeo import vimeo_data


def numbered(root, levels, size=(8, 8)):
    """Each file is all one level, which tells which it was."""
    for name, level in levels.items():
        save_image(root / name, np.full((*size, 3), level, np.uint8))


def found(entry, root):
    return [sample.load()[:, 0, 0, 0].tolist() for sample in open_benchmark(str(entry), root).samples]


@pytest.mark.parametrize(
    "names",
    [
        "{}/im1.png {}/im2.png {}/im3.png",
        "{}/9.png {}/10.png {}/11.png",
        "{}/frame10.png {}/frame10i11.png {}/frame11.png",
        "{}/frame_00.png {}/frame_01_gt.png {}/frame_02.png {}/frame_01_ours.png",
        "{}/0.png {}/gt.png {}/1.png",
        "{}/first.png {}/middle.png {}/last.png",
        "{}/prev.bmp {}/cur.bmp {}/next.bmp",
        "{}/I0.png {}/It.png {}/I1.png",
        "{}/Start.PNG {}/GroundTruth.PNG {}/End.PNG",
        "last_night/{}/a.png last_night/{}/b.png last_night/{}/c.png last_night/{}/._a.png",
        "{}_0.png {}_1.png {}_2.png",
        "{}-left.png {}-gt.png {}-right.png",
        "frame0/{}.png gt/{}.png frame1/{}.png",
        "input/{}/frame10.png gt/{}/frame10i11.png input/{}/frame11.png",
    ],
)
def test_triplets_as_people_name_them(tmp_path, names):
    for scene, first in (("cat", 10), ("dog", 20)):
        numbered(tmp_path / "my", {name.format(scene): first + n for n, name in enumerate(names.split())})
    assert found(tmp_path / "my", tmp_path) == [[10, 11, 12], [20, 21, 22]]


def test_sequences_and_videos_lose_every_second_frame(tmp_path):
    numbered(tmp_path / "my/frames", {f"frame {n}.png": n for n in range(7, 13)})
    assert found("my", tmp_path) == [[7, 8, 9], [9, 10, 11]]
    save_clip(tmp_path / "videos/é 1.mkv", frames := pan(0, 7))
    numbered(tmp_path / "videos", {"poster.jpg": 0})
    samples = open_benchmark("videos", tmp_path).samples
    for index in (0, 1, 2, 0, 2, 1):
        assert np.array_equal(samples[index].load(), frames[2 * index : 2 * index + 3])
    assert len(samples) == len(open_benchmark("videos/é 1.mkv", tmp_path).samples) == 3


def test_a_folder_is_known_by_its_name_and_content(tmp_path):
    for parent in "ab":
        numbered(tmp_path / parent / "middlebury", {f"{n}.bmp": n for n in range(3)})
    first, same = (open_benchmark(f"{parent}/middlebury/", tmp_path) for parent in "ab")
    assert (first.name, first.fingerprint) == ("own_middlebury", same.fingerprint)
    numbered(tmp_path / "a/middlebury", {"1.bmp": 9})
    assert open_benchmark("a/middlebury", tmp_path).fingerprint != same.fingerprint
    with pytest.raises(InputError, match="two benchmarks would be called"):
        open_benchmarks(["a/middlebury", "b/middlebury"], tmp_path)
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match="holds no triplets"):
        open_benchmark("empty", tmp_path)


@pytest.mark.parametrize(("inner", "encoding"), [("test/", "utf-8"), ("", "utf-16")])
def test_snu_film(tmp_path, inner, encoding):
    numbered(tmp_path / "SNU-FILM", {f"{inner}GOPRO_test/clip/{n:06}.png": n for n in range(17)})
    for level, gap in (("easy", 1), ("medium", 2), ("hard", 4), ("extreme", 8)):
        line = " ".join(f"data/SNU-FILM/test/GOPRO_test/clip/{n * gap:06}.png" for n in range(3))
        (tmp_path / f"SNU-FILM/test-{level}.txt").write_bytes(f"{line}\r\n\r\n".encode(encoding))
    assert [found(each.name, tmp_path) for each in open_benchmarks(["snu_film"], tmp_path)] == [
        [[0, n, 2 * n]] for n in (1, 2, 4, 8)
    ]


def test_x_test_has_seven_times(tmp_path):
    numbered(tmp_path / "X4K1000FPS/test/Type2/TEST06", {f"{n:04}.png": n for n in range(33)})
    assert found("x_test", tmp_path) == [[0, n, 32] for n in range(4, 32, 4)]
    samples = open_benchmark("x_test_2k", tmp_path).samples
    assert ([each.t for each in samples], samples[0].load().shape) == ([n / 8 for n in range(1, 8)], (3, 1080, 2048, 3))


def test_gopro_is_windows_of_nine_cropped_to_the_centre(tmp_path):
    for n in range(19):
        pixels = np.zeros((514, 520, 3), np.uint8)
        pixels[1:-1, 4:-4] = n + 1
        save_image(tmp_path / f"GOPRO_Large_all/test/GOPR0384/{n + 1:06}.png", pixels)
    assert found("gopro", tmp_path) == [[first, first + n, first + 8] for first in (1, 9) for n in range(1, 8)]
    sample = open_benchmark("gopro", tmp_path).samples[8]
    assert (sample.t, sample.load().shape, sample.load().min()) == (0.25, (3, 512, 512, 3), 9)


def test_xiph_4k_is_a_crop_and_no_resize(tmp_path):
    frame = np.zeros((1084, 2052, 3), np.uint8)
    frame[2:-2, 2:-2:2] = 200
    for n in (1, 2, 3):
        save_image(tmp_path / f"xiph/{next(iter(xiph.CLIPS))}-{n:03}.png", frame)
    (sample,) = open_benchmark("xiph_4k", tmp_path).samples
    assert np.array_equal(sample.load()[1], frame[2:-2, 2:-2])


def test_septuplets_follow_their_lists_everywhere(tmp_path):
    root = tmp_path / "vimeo_septuplet"
    for entry, base in (("00001/0001", 10), ("00002/0001", 100), ("00003/0001", 200)):
        numbered(root / "sequences" / entry, {f"im{n}.png": base + n for n in range(1, 8)})
    (root / "sep_trainlist.txt").write_text("00001/0001\n")
    (root / "sep_testlist.txt").write_text("00002/0001\n")
    assert found("vimeo_septuplet", tmp_path) == found(root, Path()) == [[103, 104, 105]]
    assert [find_clips(each) for each in (tmp_path, root, root / "sequences")] == [[root / "sequences/00001/0001"]] * 3

    triplets = vimeo_data(root, 8, 0).train
    first, middle, last = triplets.crops([0] * 40, [np.random.default_rng(0)] * 40, 8)[:, :, 0, 0, 0].int().T
    assert (middle - first).tolist() == (last - middle).tolist()
    assert set((middle - first).tolist()) == {1, 2, 3}
    batch = TimedCropStream(triplets, 8, 0)[range(40)]
    crops, times = batch.triplets, batch.t
    first, middle, last = crops[:, :, 0, 0, 0].T
    np.testing.assert_allclose(times, (middle - first) / (last - first), atol=1e-5)
    assert len(set(times.tolist())) > 5
