import itertools
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import make_vimeo, pan, save_clip, save_image

from sepconv_lab import InputError
from sepconv_lab.data import clip_cache, synthetic
from sepconv_lab.data.lists import read_list
from sepconv_lab.data.triplets import CropStream, to_floats
from sepconv_lab.data.videos import video_data
from sepconv_lab.data.vimeo import vimeo_data


def scenes(count=1):
    return synthetic.draw_scenes([np.random.default_rng(seed) for seed in range(count)], 12, 0)


def test_generated_motion_is_exact_at_any_time():
    drawn = scenes(4)
    panning = replace(
        drawn, velocity=np.zeros_like(drawn.velocity) + np.array([10, -5]), deformation=0 * drawn.deformation
    )
    start, later = synthetic.render(panning, (0.1, 0.3), 24, 24).unbind(1)
    assert (later[..., :-1, 2:] - start[..., 1:, :-2]).abs().max() < 2e-3 < (later - start).abs().mean()


def test_generated_layers_occlude_one_another():
    drawn = scenes(16)
    assert set(drawn.layer_count) == {1, 2, 3, 4}
    alone = replace(drawn, layer_count=np.ones(16, int))
    covered = (
        (synthetic.render(drawn, [0.5], 64, 64) != synthetic.render(alone, [0.5], 64, 64)).float().mean((1, 2, 3, 4))
    )
    assert ((covered > 0.1) & (covered < 0.9)).sum() >= 4


def test_a_sample_depends_only_on_the_seed_and_its_position():
    data = synthetic.synthetic_data(12)
    batch = CropStream(data.train, 16, 0)[range(4, 10)].triplets
    assert batch.shape == (6, 3, 3, 16, 16)
    torch.testing.assert_close(batch[3:5], CropStream(data.train, 16, 0)[range(7, 9)].triplets)
    assert not torch.equal(batch, CropStream(data.train, 16, 1)[range(4, 10)].triplets)
    assert not torch.equal(batch, CropStream(data.validation, 16, 0)[range(4, 10)].triplets)


def test_an_epoch_shows_every_triplet_once_flipped_or_reversed(tmp_path):
    frames = pan(0, 9, 16, 16)
    save_clip(tmp_path / "a.mkv", frames)
    variants = [
        (start, axes) for start in range(7) for size in range(4) for axes in itertools.combinations((0, 2, 3), size)
    ]
    stream = CropStream(video_data(tmp_path, 16, None, 0).train, 16, 0)
    seen = [
        next(
            (start, axes)
            for start, axes in variants
            if torch.equal(crop, to_floats(np.stack(frames[start : start + 3])).flip(axes))
        )
        for crop in stream[range(14)].triplets
    ]
    starts = [start for start, _ in seen]
    assert sorted(starts[:7]) == sorted(starts[7:]) == list(range(7))
    assert starts[:7] != starts[7:]
    assert {axis for _, axes in seen for axis in axes} == {0, 2, 3}


def test_bad_clips_and_triplets_are_left_out_and_counted(tmp_path):
    save_clip(tmp_path / "cut.mkv", pan(1, 4) + pan(2, 4))
    save_clip(tmp_path / "deep/repeat.MP4", [pan(3, 5)[n] for n in (0, 1, 2, 2, 3, 4)], "libx264", "yuv420p")
    save_clip(tmp_path / "small.mkv", pan(4, 5, 8, 64))
    shutil.copy(tmp_path / "cut.mkv", tmp_path / "copy.mkv")
    (tmp_path / "corrupt.mp4").write_bytes(b"\0" * 500)
    for number, pixels in enumerate(pan(5, 11), 1):
        save_image(tmp_path / f"frames/{number}.PNG", pixels)
    data = video_data(tmp_path, 16, None, 0)
    assert data.train.count == 4 + 2 + 9
    for part in (
        "2 triplets with cuts",
        "2 triplets with repeated frames",
        "1 unreadable",
        "1 clips smaller",
        "1 copies",
    ):
        assert part in data.summary


def test_clips_are_decoded_once_split_whole_and_known_by_content(tmp_path, monkeypatch):
    for seed in range(5):
        save_clip(tmp_path / f"a/{seed}.mkv", pan(seed, 4))
    data = video_data(tmp_path / "a", 16, 24, 0.4)
    assert [len(part.clips) for part in (data.train, data.validation)] == [3, 2]
    assert len({clip.source for part in (data.train, data.validation) for clip in part.clips}) == 5
    assert (data.train.clips[0].height, data.train.clips[0].width) == (24, 32)
    with monkeypatch.context() as patch:
        patch.setattr(clip_cache, "_decode", None)
        assert video_data(tmp_path / "a", 16, 24, 0.4).fingerprint == data.fingerprint
    data.train.clips[0].frames_file.write_bytes(b"short")
    assert CropStream(video_data(tmp_path / "a", 16, 24, 0.4).train, 16, 0)[range(6)].triplets.std() > 0
    (tmp_path / "a/0.mkv").rename(tmp_path / "a/z.mkv")
    assert video_data((tmp_path / "a").rename(tmp_path / "b"), 16, 24, 0.4).fingerprint == data.fingerprint
    save_clip(tmp_path / "b" / data.train.clips[0].source.name.replace("0", "z"), pan(9, 4))
    assert video_data(tmp_path / "b", 16, 24, 0.4).fingerprint != data.fingerprint


def test_vimeo_follows_its_list_and_holds_out_whole_videos(tmp_path):
    root = make_vimeo(tmp_path, 8) / "vimeo_triplet"
    data = vimeo_data(root, 16, 0.01)
    assert (data.train.count, data.validation.count) == (4, 2)
    assert len({entry[:5] for entry in data.validation.entries}) == 1
    assert CropStream(data.train, 16, 0)[range(3)].triplets.shape == (3, 3, 3, 16, 16)
    with pytest.raises(InputError, match="crop=28 is larger than the 32x24 frames"):
        vimeo_data(root, 28, 0.01)
    (root / "sequences/00001/0001/im2.png").unlink()
    assert "1 of the 6 listed are missing" in vimeo_data(root, 16, 0.01).summary


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    "text",
    ["00001/0001\n00001/0002", "00001\\0001\r\n\r\n  00001\\0002 \r\n", "./00001/0001/\r00001/0002\r00001/0002\r\x1a"],
)
def test_lists_as_people_save_them(tmp_path, encoding, text):
    (tmp_path / "list").write_bytes(text.encode(encoding))
    assert read_list(tmp_path / "list", tmp_path / "sequences") == ["00001/0001", "00001/0002"]


def test_a_list_cannot_lead_outside_its_data_set(tmp_path):
    (tmp_path / "list").write_text("00001/0001\n../../elsewhere\n")
    with pytest.raises(InputError, match="line 2"):
        read_list(tmp_path / "list", tmp_path / "sequences")
