"""The motion curriculum, the choice of crops, and the schedule."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import loss_of, make_vimeo, read_json, run_folders, tiny_model

from sepconv_lab.data.pending import make
from sepconv_lab.data.selection import Hardest, Mixed, Turned
from sepconv_lab.data.synthetic import synthetic_data
from sepconv_lab.data.triplets import CropStream
from sepconv_lab.data.vimeo import vimeo_data
from sepconv_lab.training import MotionCurriculum, Sampling, Schedule, SepConvModule, TripletDataModule


class Marked:
    """Crop n is a ramp along x, whose middle frame is off by n."""

    count = 10

    def crops(self, items, generators, size):
        crops = torch.arange(size).float().expand(len(items), 3, 3, size, size).clone()
        crops[:, 1] += torch.tensor(items).view(-1, 1, 1, 1)
        return crops


def draw(triplets, count=400):
    return make(triplets.crops([n % 10 for n in range(count)], [np.random.default_rng(n) for n in range(count)], 8))


def test_crops_are_chosen_turned_and_mixed_as_often_as_asked():
    best_of_three = sum(n * ((n + 1) ** 3 - n**3) for n in range(10)) / 1000
    assert draw(Hardest(Marked(), 3))[:, 1, 0, 0, 0].mean() == pytest.approx(best_of_three, abs=0.3)
    assert (draw(Turned(Marked()))[:, 0, 0, 1, 0] == 1).float().mean() == pytest.approx(0.5, abs=0.07)
    generated = draw(Mixed(Marked(), synthetic_data(4).train, 0.25)).amax((1, 2, 3, 4)) <= 1
    assert generated.float().mean() == pytest.approx(0.25, abs=0.06)


def test_a_crop_depends_on_its_position_alone_and_the_warm_up_ends_on_time(tmp_path):
    data = vimeo_data(make_vimeo(tmp_path) / "vimeo_triplet", 16, 0)
    stream = TripletDataModule(data, 16, 4, 1, sampling=Sampling(True, 2, 0.5), curriculum=MotionCurriculum(2)).stream(
        None, 9
    )
    for first in (4, 8):
        torch.testing.assert_close(
            stream[range(first, first + 4)].triplets, torch.cat([stream[[n]].triplets for n in range(first, first + 4)])
        )
    plain = TripletDataModule(data, 16, 4, 1, curriculum=MotionCurriculum(2)).stream(None, 9)
    assert [torch.equal(plain[[n]].triplets, CropStream(data.train, 16, 1)[[n]].triplets) for n in (7, 8)] == [
        False,
        True,
    ]


@pytest.mark.parametrize("kernel_norm", [False, True])
def test_the_one_sided_loss_sees_what_blending_hides(kernel_norm):
    model = tiny_model(kernel_norm=kernel_norm)
    for layer in model.network.head_outputs:
        layer.weight.data.zero_()  # It blends exactly.
    module, batch = (
        SepConvModule(model),
        torch.tensor([0.2, 0.5, 0.8]).view(1, 3, 1, 1, 1).expand(1, 3, 3, 8, 8),
    )
    assert [loss_of(module, batch, one_sided).item() for one_sided in (False, True)] == pytest.approx(
        [0, 0.3], abs=1e-6
    )


def test_the_rate_falls_in_a_line():
    assert [Schedule(steps=10, halve_at=(), decay_share=0.4).factor(step) for step in range(5, 10)] == [
        1,
        1,
        0.75,
        0.5,
        0.25,
    ]


def test_a_short_run_keeps_half_for_its_data_and_unused_settings_change_no_name(smoke):
    smoke("benchmarks=[]")
    Path("mine").mkdir()
    Path("mine/a.yaml").write_text("# @package _global_\nwarm_up: {max_motion: 9}\nsampling: {generated_motion: 9}")
    assert "Already trained" in smoke("benchmarks=[]", "+mine=a", "--config-dir=.").err
    smoke("benchmarks=[]", "warm_up.steps=500", "run_root=warm")
    assert read_json(run_folders("warm")[0] / "run.json")["identity"]["warm_up"]["steps"] == 2
