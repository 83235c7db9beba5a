"""The cache of Vimeo-90k's decoded frames."""

from pathlib import Path

import pytest
import torch
from helpers import make_vimeo, save_triplet

from sepconv_lab.data import vimeo
from sepconv_lab.data.triplets import CropStream


@pytest.fixture
def crops(tmp_path, monkeypatch):
    monkeypatch.setenv("SEPCONV_LAB_CACHE", str(tmp_path / "cache"))
    root = make_vimeo(tmp_path) / "vimeo_triplet"
    streams = [CropStream(vimeo.vimeo_data(root, 16, 0, cache).train, 16, 3) for cache in (False, True)]
    return lambda cache: streams[cache][range(12)].triplets


def test_the_same_crops_with_no_decoding(crops, monkeypatch):
    expected = crops(cache=False)
    assert torch.equal(crops(cache=True), expected)
    monkeypatch.setattr(vimeo, "read_rgb", None)
    assert torch.equal(crops(cache=True), expected)


def test_a_changed_frame_and_a_damaged_entry_are_decoded_again(crops, tmp_path):
    before = crops(cache=True)
    save_triplet([tmp_path / "vimeo_triplet/sequences/00001/0001"] * 3, ["im1.png", "im2.png", "im3.png"], seed=77)
    assert torch.equal(crops(cache=True), expected := crops(cache=False))
    assert not torch.equal(expected, before)
    for size, entry in enumerate((tmp_path / "cache").rglob("*.rgb")):
        entry.write_bytes(entry.read_bytes()[: size**4])
    assert torch.equal(crops(cache=True), expected)


def test_a_cache_that_cannot_be_written_costs_one_warning(crops, tmp_path, caplog):
    Path(tmp_path / "cache").write_text("a file")
    assert torch.equal(crops(cache=True), crops(cache=False))
    assert caplog.text.count("cannot grow") == 1
