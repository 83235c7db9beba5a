"""A moving average, schedules, the best weights, a user's augmentation, and maps beside the frames."""

import math
import sys

import numpy as np
import pytest
import torch
from helpers import experiment_of, read_json, run_folders, validations, weights

from sepconv_lab.data.maps import Unpacked
from sepconv_lab.data.triplets import CropStream, TimedCropStream
from sepconv_lab.data.user_training import user_data
from sepconv_lab.training.module import SepConvModule
from sepconv_lab.training.settings import Sampling
from sepconv_lab.training.stream import sampled
from sepconv_lab.utils.errors import InputError

TORCHS = "optimizer.schedule._target_=torch.optim.lr_scheduler."
SHORT = "benchmarks=[]", "trainer.max_steps=7"
FILES = {
    "teacher.py": """
        import random
        import numpy as np
        import torch
        import sepconv_lab

        class Clips:
            def __len__(self):
                return 6

            def __getitem__(self, index):
                frames = torch.rand(3, 3, 24, 28, generator=torch.Generator().manual_seed(index))
                return {"frames": frames, "teacher": frames[1], "flow": torch.ones(2, 24, 28)}

        class Distil(sepconv_lab.Technique):
            def loss(self, attempt, truth):
                assert torch.equal(attempt.maps["teacher"], truth)
                error = (attempt.prediction - attempt.maps["teacher"]).abs().mean()
                return {"colour": error, "none": 0 * error}

        def noisy(frames):
            return frames * (0.7 + (torch.rand(()) + np.random.rand() + random.random()) / 10)

        def cropped(frames):
            return frames[..., 1:]
    """,
    "data/taught.yaml": "_target_: teacher.Clips",
    "technique/distil.yaml": "# @package _global_\ntechniques: {distil: true}\ndistil: {_target_: teacher.Distil}",
}
RECIPES = [
    (
        "ema=0.9",
        "keep_best=true",
        "optimizer.schedule=cosine",
        "optimizer.min_lr=0.0005",
        "augmentation._target_=teacher.noisy",
    ),
    (f"{TORCHS}OneCycleLR", "data=taught", "+technique=distil", "warm_up.steps=2", "sampling.quarter_turns=true"),
    (
        f"{TORCHS}ReduceLROnPlateau",
        "optimizer.schedule.patience=0",
        "optimizer.schedule.threshold=0.5",
        "augmentation=colour_jitter",
    ),
]


def rates(root="runs"):
    return list(validations(run_folders(root)[0], "train/lr").values())


@pytest.mark.parametrize("settings", RECIPES)
@pytest.mark.slow
def test_each_resumes_exactly(smoke, own, at_step, settings):
    common = own(FILES), *SHORT, *settings
    smoke(*common, "run_root=straight", "benchmark_every=null")
    at_step[6] = lambda _: sys.exit(9)
    smoke(*common, status=9)
    assert "Continuing from step 5" in smoke(*common).err
    (resumed,), (straight,) = run_folders("runs"), run_folders("straight")
    torch.testing.assert_close(weights(resumed), weights(straight), rtol=0, atol=0)
    assert read_json(resumed / "curves.json")["points"] == read_json(straight / "curves.json")["points"]
    assert rates()[-1] < max(rates())


def test_each_is_a_run_of_its_own(own):
    folder = own(FILES).partition("=")[2]
    changes = ["ema=0.9", "ema=0.99", "keep_best=true", "optimizer.schedule=cosine", f"{TORCHS}CosineAnnealingLR"]
    changes += ["augmentation._target_=teacher.noisy", "optimizer.schedule=cosine optimizer.min_lr=1e-4", "seed=0"]
    changes += ["keep_best=true validation_crops=2", "keep_best=true trainer.val_check_interval=1"]
    names = [experiment_of("scale=smoke", f"code_path={folder}", *each.split()).id for each in changes]
    assert len(set(names)) == len(names)
    assert experiment_of("scale=smoke", "benchmark_every=2", "split_scores=true", "ema=0").id == names[7]


def test_the_saved_and_validated_weights_are_the_average(smoke, monkeypatch):
    seen, step = [], SepConvModule.training_step

    def training_step(module, batch):
        seen.append({f"model.{key}": each.clone() for key, each in module.model.state_dict().items()})
        return step(module, batch)

    monkeypatch.setattr(SepConvModule, "training_step", training_step)
    smoke(*SHORT, "run_root=plain")
    history = [*seen, weights(run_folders("plain")[0])]
    smoke(*SHORT, "ema=0.35")
    (folder,), average = run_folders("runs"), history[0]
    for count, now in enumerate(history[1:], 1):
        decay = min(0.35, (1 + count) / (10 + count))
        average = {key: decay * average[key] + (1 - decay) * now[key] for key in now}
    torch.testing.assert_close(weights(folder), average)
    smoke(*SHORT, f"init={folder}", "trainer.max_steps=1", "run_root=again")
    assert validations(run_folders("again")[0])[0] == validations(folder)[7] != validations(run_folders("plain")[0])[7]


def test_the_best_weights_are_kept(smoke):
    smoke(
        *SHORT,
        "keep_best=true",
        "optimizer.lr=0.06",
        "optimizer.halve_at=[]",
        "trainer.max_steps=4",
        "trainer.val_check_interval=1",
    )
    (folder,) = run_folders("runs")
    scores, curves = validations(folder), read_json(folder / "curves.json")
    assert curves["best_step"] == max(scores, key=scores.get) < 4
    smoke(*SHORT, f"init={folder}", "trainer.max_steps=1", "run_root=again")
    assert validations(run_folders("again")[0])[0] == max(scores.values()) == curves["validation"]["validation/psnr"]


def test_the_cosine_is_torchs(smoke):
    smoke(*SHORT, "optimizer.schedule=cosine", "optimizer.min_lr=0.0002")
    smoke(*SHORT, f"{TORCHS}CosineAnnealingLR", "optimizer.schedule.eta_min=0.0002", "run_root=theirs")
    assert rates() == pytest.approx(rates("theirs")) and math.isclose(rates()[-1], 0.0002)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("ema=1", "ema=1: should be less than 1"),
        ("ema=true", "ema=True"),
        ("optimizer.schedule=cosin", "optimizer.schedule=cosin: choose cosine"),
        ("optimizer.min_lr=0.001", "add optimizer.schedule=cosine"),
        ("optimizer.schedule=cosine optimizer.min_lr=1", "min_lr=1.0 is above lr"),
        ("optimizer.schedule=cosine optimizer.decay_share=0.5", "optimizer.schedule replaces it"),
        (f"{TORCHS}StepLR", "optimizer.schedule.step_size is not set"),
        (f"{TORCHS}LambdaLR optimizer.schedule.lr_lambda=2", "optimizer.schedule"),
        ("keep_best=true validation_crops=0", "keep_best=true needs a validation score"),
        ("benchmark_every=2 benchmarks=[]", "name some benchmarks"),
        ("augmentation._target_=teacher.cropped", "augmentation: it must return floats of [3, 3, 16, 16]"),
        ("+technique=distil", "the data has no map 'teacher'"),
        ("data=taught sampling.generated_share=0.5", "sampling.generated_share=0"),
        ("data=taught architecture=crisp", "takes no maps"),
    ],
)
def test_a_mistake_is_one_line_before_any_training(refused, own, settings, message):
    assert message in refused("scale=smoke", own(FILES), *settings.split())
    assert not run_folders("runs")


@pytest.mark.parametrize("stream", [CropStream, TimedCropStream])
def test_a_flow_still_leads_to_the_same_colours_after_any_flip_turn_or_reversal(stream):
    wide = torch.rand(3, 40, 44)
    frames = torch.stack([wide[:, 8 - 2 * n : 32 - 2 * n, 8 - 3 * n : 36 - 3 * n] for n in range(3)])
    travel = torch.tensor([6.0, 4]).view(2, 1, 1).expand(2, 24, 28)
    item = {
        "frames": frames,
        "flow": travel,
        "flows": torch.stack([-travel / 2, travel / 2]),
        "red": frames[1, 0].numpy(),
    }
    data = user_data([item] * 2, 16, 0)
    batch = Unpacked(stream(sampled(data.train, Sampling(True, 2)), 16, 0), data.maps)[range(64)]
    crops, maps = batch.triplets, batch.maps
    assert torch.equal(maps["red"], crops[:, 1, :1]) and torch.equal(maps["flow"], maps["flows"].diff(dim=1)[:, 0])
    assert len(maps["flow"][..., 0, 0].unique(dim=0)) == 8
    for (first, truth, last), flows in zip(crops, maps["flows"][..., 0, 0].long(), strict=True):
        for frame, (x, y) in zip((first, last), flows, strict=True):
            assert torch.equal(frame[:, 8 + y, 8 + x], truth[:, 8, 8])


@pytest.mark.parametrize(
    ("maps", "message"),
    [
        ({"a": np.ones((16, 16, 2))}, r"must be \[C, 16, 16\]"),
        ({"flow": np.ones((16, 16))}, "2 channels"),
        ({"a": "x"}, "no map"),
    ],
)
def test_what_is_no_map_is_refused(maps, message):
    with pytest.raises(InputError, match=message):
        user_data([{"frames": torch.rand(3, 3, 16, 16), **maps}], 16)
