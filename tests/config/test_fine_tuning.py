"""`init=` and `freeze=`."""

import re

import pytest
import torch
from helpers import UNSCORED, lively, read_json, run_folders, tiny_model, validations, weights

import sepconv_lab
from sepconv_lab.training.stream import crop_stream


def test_init_takes_the_network_and_starts_at_its_score(smoke):
    smoke("+ablation=kernel_norm", "model.width=4", "model.input_norm_mode=frame_global", UNSCORED)
    (first,) = run_folders("runs")
    smoke(
        f"init={first}", "freeze=[network.encoder,network.heads.?.0]", "run_root=tuned", "trainer.max_steps=3", UNSCORED
    )
    (tuned,) = run_folders("tuned")
    assert validations(tuned)[0] == pytest.approx(validations(first)[4], abs=1e-4)
    assert list(validations(tuned)) == [0, 2, 3]
    before, after = (read_json(each / "run.json")["identity"] for each in (first, tuned))
    assert {key for key in after if after[key] != before.get(key)} == {"init", "freeze", "steps", "optimizer"}
    assert after["optimizer"]["lr"] == pytest.approx(before["optimizer"]["lr"] / 10)
    for key, value in weights(tuned).items():
        assert torch.equal(value, weights(first)[key]) == bool(re.match(r"model.network.(encoder|heads.\d.0)", key)), (
            key
        )


def test_init_may_add_a_technique_but_not_change_the_network(smoke, refused):
    sepconv_lab.save(lively(tiny_model(size_multiple=64)), "old.ckpt")
    smoke("init=old.ckpt", "techniques.delayed_padding=true", "optimizer.lr=0.002", "trainer.max_steps=1", UNSCORED)
    (folder,) = run_folders("runs")
    model = sepconv_lab.load(folder)
    assert (model.size_multiple, list(model.techniques)) == (64, ["delayed_padding"])
    assert read_json(folder / "run.json")["identity"]["optimizer"]["lr"] == 0.002
    assert "does not fit init=old.ckpt, whose network has 2" in refused("init=old.ckpt", "model.width=8")
    assert "does not fit the network" in refused("init=old.ckpt", "techniques.network=true")
    assert "no such file" in refused("init=absent.ckpt")
    assert len(run_folders("runs")) == 1


@pytest.mark.parametrize("name", ["compact", "crisp"])
def test_init_starts_at_a_built_in_models_own_validation_score(smoke, name):
    from sepconv_lab.data.synthetic import synthetic_data
    from sepconv_lab.evaluation.metrics import PSNR

    smoke(f"init={name}", "trainer.max_steps=1", "batch_size=1", UNSCORED)
    model = sepconv_lab.load(name)
    batch = crop_stream(model, synthetic_data(12).validation, 16, 0)[range(4)]
    prediction = model.forward_batch(batch).prediction
    (folder,) = run_folders("runs")
    assert validations(folder)[0] == pytest.approx(PSNR()(prediction, batch.truth).item(), abs=1e-3)
    assert ("architecture" in read_json(folder / "run.json")["identity"]) == (name == "crisp")
