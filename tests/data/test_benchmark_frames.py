"""Data is known by its content, at its own depth."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import make_vimeo, pan, read_json, run_folders, save_clip, save_image, texture
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from sepconv_lab.data import vimeo
from sepconv_lab.data.benchmark_frames import BenchmarkFrames
from sepconv_lab.data.benchmarks.catalogue import open_benchmark
from sepconv_lab.data.user_training import user_data
from sepconv_lab.data.videos import video_data
from sepconv_lab.media.images import Picture, read_rgb, write_picture


def save_frames(folder, frames):
    for number, pixels in enumerate(frames):
        save_image(folder / f"{number:03}.png", pixels)
    return folder


def frames_of(path):
    return BenchmarkFrames([open_benchmark(str(path), Path())])


def test_a_set_with_its_test_folder_inside_is_the_run_of_its_training_folder(smoke, refused, tmp_path):
    for seed in range(5):
        save_frames(tmp_path / "set" / ("train" if seed < 3 else "test") / str(seed), pan(seed, 7))
    keys = "data=videos", "benchmarks=[set/test]"
    assert "10 triplets left out" in smoke(*keys, "data.root=set").err
    assert "Already trained" in smoke(*keys, "data.root=set/train").err
    assert "left out" in refused("scale=smoke", *keys, "data.root=set/test")


@pytest.mark.parametrize("seed", range(3))
def test_a_copy_is_found_though_it_is_renamed_resized_and_compressed(tmp_path, ffmpeg, seed):
    source = save_clip(tmp_path / "test.mkv", pan(seed, 9, 192, 256, step=3))
    save_clip(tmp_path / "train/other.mkv", pan(seed + 10, 9, 96, 128))
    ffmpeg("-i", source, "-vf", "scale=160:120", "-pix_fmt", "yuv420p", tmp_path / "train/renamed.mp4")
    data = video_data(tmp_path / "train", 16, validation_share=0, benchmark_frames=frames_of(source))
    assert [clip.source.name for clip in data.train.clips] == ["other.mkv"]


def test_a_black_frame_a_title_card_and_a_fixed_background_drop_nothing(tmp_path):
    def scene(first):
        frames = [texture(0, 48, 64) for _ in range(5)]
        for step, frame in enumerate(frames, first):
            frame[16:28, 3 * step : 3 * step + 12] = 255
        black, card = np.zeros_like(frames[0]), texture(1, 48, 64)
        return [frames[0], black, card, card, card, card, *frames]

    benchmark = frames_of(save_frames(tmp_path / "test", scene(0)))
    save_frames(tmp_path / "train/later", scene(10))
    kept, everything = (
        video_data(tmp_path / "train", 16, benchmark_frames=each) for each in (benchmark, BenchmarkFrames())
    )
    assert kept.fingerprint == everything.fingerprint
    assert kept.train.count >= 3


def test_only_the_part_of_a_long_clip_near_the_benchmark_is_left_out(tmp_path):
    frames = pan(0, 60, step=3)
    benchmark = frames_of(save_frames(tmp_path / "test", frames[:5]))
    save_clip(tmp_path / "train/long.mkv", frames)
    (clip,) = video_data(tmp_path / "train", 16, benchmark_frames=benchmark).train.clips
    assert clip.starts.tolist() == list(range(18, 58))


def test_vimeos_layout_is_searched_without_reading_it_all(tmp_path, monkeypatch):
    root = make_vimeo(tmp_path, 40) / "vimeo_triplet"
    shutil.copytree(root / "sequences/00020/0001", root / "sequences/00007/0002", dirs_exist_ok=True)
    read = []
    monkeypatch.setattr(vimeo, "_SAMPLED_SEQUENCES", 2)
    monkeypatch.setattr(vimeo, "read_rgb", lambda path: read.append(path.parent) or read_rgb(path))
    data = vimeo.vimeo_data(root, 16, 0, benchmark_frames=BenchmarkFrames([open_benchmark("vimeo90k", tmp_path)]))
    assert (data.train.count, "00007/0002" in data.train.entries) == (37, False)
    assert len(set(read)) < 19


def test_a_users_data_set_is_searched_too(tmp_path):
    items = [np.stack(pan(seed, 3)) for seed in range(6)]
    data = user_data(items, 16, 0, benchmark_frames=frames_of(save_frames(tmp_path / "test", items[4])))
    assert list(data.train.indices) == [0, 1, 2, 3, 5]


@pytest.mark.parametrize(
    ("text", "count", "of"),
    [
        ("00003/0001,\n00003/0002,\n", 2, 2),
        ("./mine/sequences/00003/0001/\nsequences/00003/0002/im2.png\n", 2, 2),
        ('"00003/0001"  # hard\n00003/0002\n', 2, 2),
        ("00003/0001\n00003/0009\n", 1, 2),
    ],
)
def test_a_test_list_gives_its_own_entries(tmp_path, text, count, of):
    root = (make_vimeo(tmp_path) / "vimeo_triplet").rename(tmp_path / "mine")
    (root / "tri_testlist.txt").write_text(text)
    for path in (root, root / "sequences"):
        benchmark = open_benchmark(str(path), tmp_path)
        assert [sample.name for sample in benchmark.samples] == ["00003/0001", "00003/0002"][:count]
        assert benchmark.published_count == of


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("00003/0001\n00003/0002,00002/0001\n", "line 2"),
        ("00003_0001\n", "such as '00003_0001'"),
        ("\n", "none of the 0"),
    ],
)
def test_a_test_list_that_cannot_be_understood_is_named(tmp_path, refused, text, cause):
    (make_vimeo(tmp_path) / "vimeo_triplet/tri_testlist.txt").write_text(text)
    assert cause in refused("task=evaluate", "method=blend", "benchmarks=[./vimeo_triplet]")


def twelve_bits(step, count=3):
    y, x = np.mgrid[:48, :64]
    return [(2000 + 1900 * np.sin((x - step * n) / 9) * np.cos(y / 7)).astype(np.uint16) for n in range(count)]


def test_deep_frames_are_scored_and_saved_at_their_depth(lab, tmp_path):
    first, truth, _ = frames = twelve_bits(2)
    save_frames(tmp_path / "deep", frames)
    lab("task=evaluate", "method=repeat", "benchmarks=[./deep]", "save_predictions=images", "wandb.mode=disabled")
    (folder,) = run_folders("runs")
    scores = read_json(folder / "results.json")["benchmarks"]["deep"]
    assert scores["psnr"] == pytest.approx(peak_signal_noise_ratio(truth, first), abs=1e-4)
    assert scores["ssim"] == pytest.approx(structural_similarity(truth, first), abs=1e-6)
    (saved,) = folder.rglob("*.png")
    assert np.array_equal(read_rgb(saved)[..., 0], first)


@pytest.mark.parametrize("kind", ["grey", "colour", "video"])
def test_deep_frames_are_trained_on_at_their_depth(tmp_path, ffmpeg, kind):
    frames = twelve_bits(1, 5)
    folder = tmp_path / "clips/one"
    for number, pixels in enumerate(frames):
        if kind == "grey":
            folder.mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels).save(folder / f"{number}.png")
        else:
            write_picture(folder / f"{number}.png", Picture(np.dstack([pixels] * 3)))
    if kind == "video":
        ffmpeg("-i", folder / "%d.png", "-c:v", "ffv1", "-pix_fmt", "gbrp16le", folder / "clip.mkv")
    data = video_data(tmp_path / "clips", 16)
    assert (data.bits, data.train.count) == (16, 3)
    assert np.array_equal(data.train.whole(0)[:, 1].mul(65535).round().numpy(), np.stack(frames[:3]))
    assert len(video_data(tmp_path / "clips", 16, short_side=24).train.whole(0).unique()) > 500


@pytest.mark.parametrize("as_video", [True, False])
def test_a_benchmarks_own_file_is_left_out_however_little_moves_in_it(tmp_path, as_video):
    frames = [texture(0, 360, 640) for _ in range(7)]
    for number, frame in enumerate(frames):
        frame[100:108, 50 + 2 * number : 58 + 2 * number] = 255, 160, 0
    own = save_clip(tmp_path / "test/a.mkv", frames) if as_video else save_frames(tmp_path / "test/a", frames)
    (shutil.copy if as_video else shutil.copytree)(own, tmp_path / own.name.replace("a", "copy", 1))
    save_frames(tmp_path / "other", pan(1, 5))
    data = video_data(tmp_path, 16, None, 0, frames_of(tmp_path / "test"))
    assert [clip.source.name for clip in data.train.clips] == ["other"]


@pytest.mark.parametrize("source", ["videos", "arrays"])
def test_a_score_on_a_runs_training_frames_is_marked(smoke, lab, own, source):
    Path("data/arrays").mkdir(parents=True)
    for seed in range(3):
        frames = pan(seed, 7, step=3)
        save_frames(Path("data/clips", str(seed)), frames)
        np.save(f"data/arrays/{seed}.npy", np.stack(frames))
        save_frames(Path("seen", str(seed)), frames[2:5])
        save_frames(Path("unseen", str(seed)), pan(seed + 10, 3, step=3))
    smoke(own(), f"data={source}", "benchmarks=[]", "run_root=first")
    (first,) = run_folders("first")
    shutil.rmtree("data")
    for root, keys in (
        ("scored", ["task=evaluate", f"checkpoint={first}"]),
        ("tuned", [f"init={first}", "scale=smoke"]),
    ):
        done = lab(*keys, "benchmarks=[seen,unseen]", "wandb.mode=disabled", f"run_root={root}")
        assert done.err.count("was trained on frames of") == done.out.count("(trained on its frames)") == 1
        scores = read_json(run_folders(root)[0] / "results.json")["benchmarks"]
        assert scores["seen"]["trained_on"] and "trained_on" not in scores["unseen"]
        assert "¶: the model was trained on" in lab("report", root, "-o", f"{root}-report", "--pictures=0").out
