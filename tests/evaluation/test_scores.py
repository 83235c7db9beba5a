import numpy as np
import pytest
import torch
from helpers import make_ucf101, pan
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from sepconv_lab import InputError
from sepconv_lab.data.benchmarks.catalogue import open_benchmark
from sepconv_lab.data.triplets import to_floats
from sepconv_lab.evaluation.metrics import IE, MAE, PSNR, SSIM
from sepconv_lab.evaluation.scoring import Scorer
from sepconv_lab.inference import baselines
from sepconv_lab.inference.ensemble import Ensemble


def score(method, benchmark):
    return Scorer(method, torch.device("cpu")).score(benchmark, [Ensemble()])[Ensemble()]


@pytest.mark.parametrize("seed", range(6))
def test_metrics_agree_with_scikit_image(seed):
    generator = np.random.default_rng(seed)
    truth = generator.integers(0, 256, (*generator.integers(7, 40, 2), 3), np.uint8)
    truth = np.full_like(truth, 255) if seed == 0 else truth
    prediction = (truth / 255 + generator.normal(0, 0.05 * (seed + 0.1), truth.shape)).astype(np.float32)
    levels = np.rint(prediction.clip(0, 1) * 255)
    expected = {
        PSNR: peak_signal_noise_ratio(truth.astype(float), levels, data_range=255),
        SSIM: structural_similarity(truth.astype(float), levels.astype(float), data_range=255, channel_axis=2),
        IE: np.sqrt(np.square(levels - truth).sum(2).mean()),
        MAE: np.abs(levels - truth).mean(),
    }
    for metric, value in expected.items():
        assert metric()(
            torch.from_numpy(prediction).permute(2, 0, 1)[None], to_floats(truth)[None]
        ).item() == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("batch", [1, 2])
def test_scores_are_averaged_and_errors_are_not(batch):
    truth = torch.zeros(2, 3, 100, 100)
    prediction = truth.clone()
    prediction[0, :, 0], prediction[1, :, 0, 0] = 1, 1  # MSE of 1e-2 and 1e-4.
    metric = PSNR()
    for pair in zip(prediction.split(batch), truth.split(batch), strict=True):
        metric.update(*pair)
    assert metric.compute().item() == pytest.approx(30.0)


def test_perfect_predictions_are_capped_and_counted(tmp_path):
    benchmark = open_benchmark("ucf101", make_ucf101(tmp_path, 1))
    scores = score(lambda *_: to_floats(benchmark.samples[0].load())[1:2], benchmark)
    assert (scores["psnr"], scores["ssim"], scores["perfect"], scores["complete"]) == (100, pytest.approx(1), 1, False)


def test_nan_is_an_error_and_not_a_score(tmp_path):
    with pytest.raises(InputError, match="NaN"):
        score(lambda first, _: first * torch.nan, open_benchmark("ucf101", make_ucf101(tmp_path, 1)))


def test_minterpolate_follows_a_pan():
    first, truth, last = to_floats(np.stack(pan(0, 3, 96, 128, step=3)))[:, None]
    assert PSNR()(baselines.minterpolate(first, last), truth) > PSNR()(baselines.blend(first, last), truth) + 3


@pytest.mark.parametrize(
    ("method", "name", "expected", "tolerance"),
    [
        (baselines.repeat, "middlebury", (24.7530, 0.7527, 27.6883), 1e-4),
        (baselines.blend, "middlebury", (28.0096, 0.8041, 19.8578), 0.02),  # Ties may round either way.
        (baselines.blend, "ucf101", (33.1331, 0.9237, 13.5320), 0.02),
    ],
)
@pytest.mark.slow
def test_known_scores_on_the_real_benchmarks(real_data, method, name, expected, tolerance):
    scores = score(method, open_benchmark(name, real_data))
    assert scores["complete"]
    assert (scores["psnr"], scores["ssim"], scores["ie"]) == pytest.approx(expected, abs=tolerance)
    assert scores["ssim"] == pytest.approx(expected[1], abs=1e-4)
