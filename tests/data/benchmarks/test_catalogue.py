"""Benchmarks in every layout, and downloading them from a server on loopback."""

import dataclasses
import io
import shutil
import subprocess
import zipfile

import numpy as np
import pytest
import torch
from helpers import make_ucf101, make_vimeo, pan, save_clip, save_image, save_triplet, vgg_state
from PIL import Image

from sepconv_lab import InputError
from sepconv_lab.data.benchmarks import download, xiph
from sepconv_lab.data.benchmarks.catalogue import MIDDLEBURY_SCENES, open_benchmark
from sepconv_lab.nn.backbones import vgg
from sepconv_lab.utils import fetch, storage


def make_middlebury(folder, inputs, truths):
    for seed, scene in enumerate(MIDDLEBURY_SCENES):
        save_triplet(
            [folder / part / scene for part in (inputs, truths, inputs)],
            ["frame10.png", "frame10i11.png", "frame11.png"],
            seed,
        )


@pytest.mark.parametrize("layout", [("", ""), ("other-data", "other-gt-interp"), ("input", "gt")])
def test_middlebury_layouts(tmp_path, layout):
    make_middlebury(tmp_path / "middlebury", *layout)
    benchmark = open_benchmark("middlebury", tmp_path)
    assert len(benchmark.samples) == benchmark.published_count == 12
    assert np.array_equal(benchmark.samples[3].load(), pan(3, 3, 24, 32))


def test_ucf101_layouts(tmp_path):
    flat = open_benchmark("ucf101", make_ucf101(tmp_path, 12))
    fingerprint = flat.fingerprint
    assert [sample.name for sample in flat.samples][-3:] == ["91", "101", "111"]
    (tmp_path / "ucf101").rename(tmp_path / "ucf101_interp_ours")
    (tmp_path / "ucf101").mkdir()
    inside = (tmp_path / "ucf101_interp_ours").rename(tmp_path / "ucf101/ucf101_interp_ours")
    save_image(inside / "1/frame_01_ours.png", pan(99, 1)[0])
    assert open_benchmark("ucf101", tmp_path).fingerprint == fingerprint


def test_vimeo_layouts(tmp_path):
    expected = ["00003/0001", "00003/0002"]
    assert [sample.name for sample in open_benchmark("vimeo90k", make_vimeo(tmp_path)).samples] == expected
    (tmp_path / "vimeo_triplet").rename(folder := tmp_path / "vimeo_interp_test")
    (folder / "sequences").rename(folder / "target")
    assert [sample.name for sample in open_benchmark("vimeo90k", tmp_path).samples] == expected


def test_unequal_frames_are_both_named(tmp_path):
    save_image(make_ucf101(tmp_path, 1) / "ucf101/1/frame_02.png", pan(0, 1)[0])
    with pytest.raises(InputError, match=r"frame_00.png is 32x24, but .*frame_02.png is 64x48"):
        open_benchmark("ucf101", tmp_path).samples[0].load()


def y4m_bytes(folder, count):
    path = folder / "clip.y4m"
    source = save_clip(folder / "clip.mkv", pan(0, count, 16, 32, step=1))
    subprocess.run(
        ["ffmpeg", "-v", "error", "-i", source, "-pix_fmt", "yuv420p10le", "-strict", "-1", path], check=True
    )
    return path.read_bytes()


@pytest.mark.parametrize("separator", "-/")
def test_xiph_from_video_matches_ffmpegs_frames(ffmpeg, tmp_path, separator):
    (video := tmp_path / "video/xiph").mkdir(parents=True)
    (video / xiph.file_name("Tango")).write_bytes(y4m_bytes(tmp_path, 6))
    (frames := tmp_path / "frames/xiph").joinpath("Tango").mkdir(parents=True)
    ffmpeg("-i", tmp_path / "clip.y4m", "-pix_fmt", "rgb24", f"{frames}/Tango{separator}%03d.png")
    from_video, from_frames = (xiph.samples(each, lambda read: xiph.load(read, (16, 8))) for each in (video, frames))
    assert [each.name for each in from_video] == [each.name for each in from_frames] == ["Tango-002", "Tango-004"]
    assert from_frames[0].before is None and np.array_equal(from_frames[0].after(), from_frames[1].load()[2])
    halved = np.asarray(Image.open(f"{frames}/Tango{separator}004.png").reduce(2))
    assert np.array_equal(from_frames[1].load()[1], halved)
    assert np.abs(from_video[1].load()[1].astype(int) - halved).mean() < 1  # Other FFmpeg versions.
    assert [open_benchmark(name, video.parent).samples[0].load().shape[1:3] for name in ("xiph_1k", "xiph_2k")] == [
        (540, 1024),
        (1080, 2048),
    ]


@pytest.mark.parametrize("ranges", [True, False])
def test_xiph_downloads_only_100_frames(ffmpeg, lab, server, tmp_path, monkeypatch, ranges):
    whole, server.ranges = y4m_bytes(tmp_path, 130), ranges
    server.files = {f"/{folder}/{xiph.file_name(clip)}": whole for clip, folder in xiph.CLIPS.items()}
    monkeypatch.setattr(download, "XIPH_URL", server.url)
    lab("download", "xiph")
    assert len(open_benchmark("xiph_1k", tmp_path / "data").samples) == 392
    kept = (tmp_path / "data/xiph" / xiph.file_name("Tango")).read_bytes()
    assert (kept, kept.count(b"FRAME\n")) == (whole[: len(kept)], 100)
    assert not ranges or max(server.sent) == len(kept)


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.fixture
def middlebury_server(server, tmp_path, monkeypatch):
    make_middlebury(source := tmp_path / "source", "other-data", "other-gt-interp")
    archives = [
        download.Archive(f"{server.url}/{each.member}.zip", each.member, each.target)
        for each in download.ARCHIVES["middlebury"]
    ]
    for each in archives:
        server.files[f"/{each.member}.zip"] = zipped(
            {str(path.relative_to(source)): path.read_bytes() for path in (source / each.member).rglob("*.png")}
        )
    monkeypatch.setitem(download.ARCHIVES, "middlebury", archives)
    return server


def visible_files(folder):
    return [path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock"]


@pytest.mark.parametrize("ranges", [True, False])
def test_a_download_that_stops_is_continued(lab, refused, middlebury_server, tmp_path, ranges):
    middlebury_server.stop_after, middlebury_server.ranges = 5000, ranges
    assert "stopped after 5,000 of" in refused("download", "middlebury")
    assert not (tmp_path / "data/middlebury").exists()
    lab("download", "middlebury")
    assert middlebury_server.sent[1] == len(middlebury_server.files["/other-data.zip"]) - 4999 * ranges
    assert len(visible_files(tmp_path / "data")) == 36
    assert "already" in lab("download", "middlebury").err
    assert len(middlebury_server.sent) == 3


def test_a_file_that_changed_is_fetched_whole(server, tmp_path):
    server.files["/x"], server.stop_after = b"a" * 100, 50
    with pytest.raises(InputError):
        fetch.download(f"{server.url}/x", tmp_path / "x")
    server.files["/x"] = b"b" * 100
    assert fetch.download(f"{server.url}/x", tmp_path / "x").read_bytes() == b"b" * 100


@pytest.mark.parametrize(
    ("served", "message"),
    [
        (403, "403 Forbidden"),
        (b"<html>Sign in</html>", "not a zip file"),
        (zipped({"other-data/a": "", "../../escaped": ""}), "leads outside"),
        (zipped({"other-data/a": "", "..\\escaped": ""}), "leads outside"),
        (zipped({"other-data/a": "sound"}).replace(b"sound", b"noise"), "CRC"),
        (zipped({f"other-data/{n}": "" for n in range(51)}), "past the limit"),
    ],
    ids=["forbidden", "page", "parent", "backslash", "damaged", "too many"],
)
def test_a_bad_download_leaves_nothing(refused, middlebury_server, tmp_path, monkeypatch, served, message):
    monkeypatch.setattr(fetch, "MAX_ARCHIVE_FILES", 50)
    middlebury_server.files["/other-data.zip"] = served
    assert message in refused("download", "middlebury")
    assert visible_files(tmp_path / "data") == list(tmp_path.rglob("escaped")) == []


def test_ucf101_gets_directions_and_is_then_unpacked(lab, refused, tmp_path):
    assert "voxel-flow" in refused("download", "ucf101")
    png = save_image(tmp_path / "a.png", pan(0, 1, 8, 8)[0]).read_bytes()
    (tmp_path / "data").mkdir()
    files = {
        f"ucf101_interp_ours/{1 + 10 * n}/frame_{name}.png": png for n in range(379) for name in ("00", "01_gt", "02")
    }
    (tmp_path / "data/ucf101_interp_ours.zip").write_bytes(zipped(files))
    assert "is ready" in lab("download", "ucf101").err


def test_vgg_is_downloaded_once_and_cut_down(server, tmp_path, monkeypatch):
    torch.save(vgg_state() | {"classifier.0.weight": torch.zeros(500_000)}, whole := tmp_path / "whole.pth")
    monkeypatch.setenv("SEPCONV_LAB_CACHE", str(tmp_path / "cache"))
    name = f"/vgg-{storage.file_digest(whole)[:8]}.pth"
    monkeypatch.setattr(vgg, "LAYERS", dataclasses.replace(vgg.LAYERS, url=server.url + name))
    with pytest.raises(InputError, match=r"pass vgg_weights=PATH.*404"):
        vgg.load_vgg_weights(None)
    server.files[name] = whole.read_bytes() + b"x"
    with pytest.raises(InputError, match="checksum"):
        vgg.load_vgg_weights(None)
    server.files[name] = whole.read_bytes()
    for _ in range(2):
        torch.testing.assert_close(vgg.load_vgg_weights(None), vgg_state(""))
    (kept,) = visible_files(tmp_path / "cache")
    assert (len(server.sent), kept.stat().st_size < 200_000) == (2, True)


def test_a_file_that_is_not_vgg_is_refused(tmp_path):
    torch.save({"features.0.weight": torch.zeros(64, 3, 3, 3)}, tmp_path / "x")
    with pytest.raises(InputError, match="does not hold the first two layers"):
        vgg.load_vgg_weights(tmp_path / "x")


def test_a_copy_of_vimeo_from_elsewhere_is_taken_and_checked(lab, refused, server, tmp_path, monkeypatch):
    server.files["/vimeo_triplet.zip"] = 403
    archive = download.Archive(f"{server.url}/vimeo_triplet.zip", "vimeo_triplet", "vimeo_triplet")
    monkeypatch.setitem(download.ARCHIVES, "vimeo90k", [archive])
    assert "can go at data/vimeo_triplet.zip" in refused("download", "vimeo90k")

    make_vimeo(tmp_path / "elsewhere")
    shutil.make_archive(tmp_path / "data/vimeo_triplet", "zip", tmp_path / "elsewhere")
    assert "of its 3782 test samples" in refused("download", "vimeo90k")
    monkeypatch.setattr(download, "_shortfall", lambda *_: None)
    assert "of its 51,312 training triplets" in refused("download", "vimeo90k")
    monkeypatch.setattr(download, "VIMEO_TRAINING_TRIPLETS", 1)
    assert "is ready" in lab("download", "vimeo90k").err
