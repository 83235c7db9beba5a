"""Lightning's own Trainer, callbacks and loggers."""

import csv
import runpy
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from helpers import (
    EXAMPLES,
    UNSCORED,
    pan,
    run_folders,
    save_clip,
    tiny_model,
    validations,
)
from pytorch_lightning.callbacks import LambdaCallback
from skimage.metrics import peak_signal_noise_ratio

import sepconv_lab
from sepconv_lab.data.triplets import CropStream
from sepconv_lab.data.videos import video_data
from sepconv_lab.runs import RunFolder
from sepconv_lab.techniques.network import Network
from sepconv_lab.training import CropStage, SepConvModule, TripletDataModule


def test_users_callbacks_and_loggers_see_our_values(smoke):
    stop = "_target_:pytorch_lightning.callbacks.EarlyStopping,monitor:validation/psnr,patience:1,min_delta:50"
    extras = "+trainer.logger={_target_:pytorch_lightning.loggers.CSVLogger}", "+trainer.profiler=simple"
    err = smoke(f"+trainer.callbacks=[{{{stop}}}]", "trainer.max_steps=20", *extras, UNSCORED).err
    assert "A callback ended training at step 4" in err
    (folder,) = run_folders("runs")
    with next(folder.rglob("metrics.csv")).open() as file:
        logged = {
            int(row["step"]): float(row["validation/psnr"]) for row in csv.DictReader(file) if row["validation/psnr"]
        }
    assert logged == pytest.approx(validations(folder), rel=1e-7)
    assert "training_step" in (folder / "fit-profile.txt").read_text()
    assert "Already trained" in smoke(f"+trainer.callbacks=[{{{stop}}}]", "trainer.max_steps=20", UNSCORED).err


def test_one_batch_can_be_overfitted(smoke, monkeypatch):
    from sepconv_lab.training.module import SepConvModule

    seen, real = [], SepConvModule.training_step
    monkeypatch.setattr(
        SepConvModule, "training_step", lambda self, batch: seen.append(batch.triplets) or real(self, batch)
    )
    validate = SepConvModule.validation_step
    monkeypatch.setattr(
        SepConvModule, "validation_step", lambda self, batch: seen.append(batch.triplets) or validate(self, batch)
    )
    smoke("+trainer.overfit_batches=1", "warm_up.steps=2", UNSCORED)
    assert len(seen) == 6
    assert all(torch.equal(each, seen[0]) for each in seen)


QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_model_summary": False}


def test_the_example_trains_validates_and_logs_under_a_stock_trainer(lab):
    runpy.run_path(str(EXAMPLES / "stock_trainer.py"))
    with next(Path("logs").rglob("metrics.csv")).open() as file:
        rows = list(csv.DictReader(file))
    counts = {
        key: sum(bool(row[key]) for row in rows) for key in ("train/loss", "validation/psnr", "validation/frame_psnr")
    }
    assert counts == {"train/loss": 10, "validation/psnr": 2, "validation/frame_psnr": 2}
    ours, lightnings = sepconv_lab.load("model.ckpt"), sepconv_lab.load(next(Path("logs").rglob("*.ckpt")))
    assert list(lightnings.techniques) == ["delayed_padding", "kernel_norm"]
    torch.testing.assert_close(ours.state_dict(), lightnings.state_dict())


def test_a_stock_trainer_resumes_with_the_same_batches_and_rates(lab):
    def fit(*callbacks, checkpoint=None):
        torch.manual_seed(0)
        data = TripletDataModule([pan(n, 3) for n in range(9)], 16, 2, crop_schedule=[CropStage(0.5, 24, 1)])
        trainer = pl.Trainer(max_epochs=3, callbacks=list(callbacks), **QUIET)
        trainer.fit(module := SepConvModule(tiny_model()), data, ckpt_path=checkpoint)
        assert trainer.global_step == 12
        return module.state_dict()

    whole = fit(pl.callbacks.ModelCheckpoint("kept", "{step}", save_top_k=-1))
    torch.testing.assert_close(fit(checkpoint="kept/step=4.ckpt"), whole, rtol=0, atol=0)


def test_accumulated_batches_and_growing_crops_use_each_sample_once(lab):
    seen, data = [], TripletDataModule(crop=16, batch_size=4, crop_schedule=[CropStage(0.5, 24, 2)], validation_crops=0)
    watch = LambdaCallback(on_train_batch_start=lambda _, __, batch, ___: seen.extend(batch.triplets))
    pl.Trainer(max_steps=4, accumulate_grad_batches=2, callbacks=[watch], **QUIET).fit(
        SepConvModule(tiny_model()), data
    )
    small, large = (CropStream(data.data.train, size, 0) for size in (16, 24))
    torch.testing.assert_close(seen, [*small[range(8)].triplets, *large[range(8, 12)].triplets])


def test_a_loader_of_ones_own_may_give_plain_triplets(lab):
    def fit(*loader):
        torch.manual_seed(0)
        pl.Trainer(max_steps=2, enable_checkpointing=False, **QUIET).fit(module := SepConvModule(tiny_model()), *loader)
        return module.state_dict()

    data = TripletDataModule(crop=16, batch_size=2, validation_crops=0)
    triplets = CropStream(data.data.train, 16, 0)[range(4)].triplets
    torch.testing.assert_close(fit(torch.utils.data.DataLoader(triplets, 2)), fit(data), rtol=0, atol=0)


def test_the_module_refuses_what_it_cannot_train():
    with pytest.raises(sepconv_lab.InputError, match="improved=True"):
        SepConvModule(tiny_model(), [Network()])
    with pytest.raises(sepconv_lab.InputError, match="requires_grad_"):
        SepConvModule(sepconv_lab.load("compact"))


def test_whole_frames_are_scored_as_a_benchmark_would_and_rank_a_search(smoke, tmp_path):
    for seed in range(2):
        save_clip(tmp_path / f"data/clips/{seed}.mkv", pan(0, 5, step=1 + seed))
    settings = "data=videos", UNSCORED
    smoke(*settings, "validation_frames=9")
    (folder,) = run_folders("runs")
    model, triplets = sepconv_lab.load(folder), video_data(tmp_path / "data/clips", 16).validation
    scores = []
    for first, truth, last in map(triplets.whole, range(3)):
        made = model(first[None], last[None])[0].clamp(0, 1).mul(255).round().numpy()
        scores.append(peak_signal_noise_ratio(truth.mul(255).round().numpy(), made, data_range=255))
    assert (truth.shape, list(validations(folder, "validation/frame_psnr"))) == ((3, 48, 64), [2, 4])
    assert RunFolder(folder).validation_psnr() == pytest.approx(sum(scores) / 3, abs=1e-4)
    assert "Already trained" in smoke(*settings, "validation_frames=1").err
    assert RunFolder(folder).validation_psnr() == pytest.approx(scores[0], abs=1e-4)
