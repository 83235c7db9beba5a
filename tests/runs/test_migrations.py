"""What earlier releases stored and computed. The files in fixtures/ are never to be made again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import FIXTURES, UNSCORED, experiment_of, read_json, run_folders, validations, weights

import sepconv_lab


def test_a_run_of_format_1_is_continued_from_its_folder(lab):
    shutil.copytree(FIXTURES / "format1/runs", "runs")
    (unfinished,) = Path("runs").glob("*seed1*")
    err = lab(f"from_run={unfinished}").err
    assert "Continuing from step 2" in err


def test_a_checkpoint_of_format_2_still_opens():
    """This file stands for what users have stored. It is never to be made again."""
    frames = torch.linspace(0, 1, 2 * 3 * 6 * 7).view(2, 1, 3, 6, 7).mul(37).sin().abs()
    found = sepconv_lab.load(FIXTURES / "format2/model.ckpt")(*frames).flatten().tolist()
    torch.testing.assert_close(found, read_json(FIXTURES / "format2/output.json"), atol=1e-5, rtol=0)


def test_format_1_still_opens(smoke, lab):
    """These files stand for what users have stored. They are never to be made again."""
    shutil.copytree(FIXTURES / "format1/runs", "runs")
    frames = torch.linspace(0, 1, 2 * 3 * 6 * 7).view(2, 1, 3, 6, 7).mul(37).sin().abs()
    (finished,) = Path("runs").glob("*seed0*")
    torch.testing.assert_close(
        sepconv_lab.load(finished)(*frames).flatten().tolist(),
        read_json(FIXTURES / "format1/output.json"),
        atol=1e-5,
        rtol=0,
    )
    assert f"{read_json(finished / 'results.json')['benchmarks']['synthetic']['psnr']:.2f}" in lab("report", "runs").out
    settings = "+ablation=kernel_norm", "optimizer.name=adamax"
    assert "Already trained" in smoke(*settings).err
    assert "Continuing from step 2" in smoke(*settings, "seed=1").err
    assert len(run_folders("runs")) == 2


RELEASE = FIXTURES / "release2"
RUN_NAMES, LOSSES = (read_json(RELEASE / name) for name in ("run_names.json", "losses.json"))
# These two misstated their authors' recipes. The earlier settings, which a run's config.yaml holds, keep their names.
# So does the baseline at `scale=paper`, with the padding and the start that it had.
EARLIER_PAPER_SCALE = ["early_padding=always", "optimizer.warmup_steps=0", "model.head_init=centre"]
EARLIER_RECIPES = {
    "architecture=dain scale=paper": "optimizer.halve_by=0.5",
    "architecture=rife scale=paper": "loss=l1 sampling.quarter_turns=false optimizer.lr=0.0001 "
    "optimizer.warmup_steps=0 ~optimizer.weight_decay",
}


@pytest.fixture(scope="module")
def exact_vgg(tmp_path_factory):
    """Weights that depend on no library's random numbers, since a run's hash covers them."""
    shapes = {"0.weight": (64, 3, 3, 3), "0.bias": (64,), "2.weight": (64, 64, 3, 3), "2.bias": (64,)}
    values = {key: np.arange(np.prod(shape)) ** 2 % 251 - 125 for key, shape in shapes.items()}
    path = tmp_path_factory.mktemp("vgg") / "vgg.pth"
    torch.save({key: torch.from_numpy(each / 1024).float().view(shapes[key]) for key, each in values.items()}, path)
    return f"vgg_weights={path}"


@pytest.mark.parametrize(("overrides", "name"), RUN_NAMES.items(), ids=list(RUN_NAMES))
def test_every_built_in_config_keeps_its_runs_name(exact_vgg, overrides, name):
    plan = experiment_of(
        *overrides.split(),
        *EARLIER_RECIPES.get(overrides, "").split(),
        *EARLIER_PAPER_SCALE * ("scale=paper" in overrides and "task=evaluate" not in overrides),
        exact_vgg,
        f"data_root={RELEASE}/data",
        UNSCORED,
    )
    assert f"{plan.name}-{plan.id}" == name


def first_losses(lab, exact_vgg, row, stored):
    as_released = ["kernel_norm.guard=false"] if row in ("kernel_norm", "contextual") else []
    lab(f"+ablation={row}", *stored["overrides"].split(), *as_released, exact_vgg, UNSCORED, "wandb.mode=disabled")
    return list(validations(run_folders("runs")[0], "train/loss").values())


@pytest.mark.parametrize("row", LOSSES["losses"])
def test_each_row_keeps_its_first_losses(lab, exact_vgg, row):
    found, expected = first_losses(lab, exact_vgg, row, LOSSES), LOSSES["losses"][row]
    # AdaMax gives a nearly dead ReLU a whole step on the sign of its rounding, so with the network of 2017 two
    # processors part ways after three steps. The next test follows those rows further.
    steps = 3 if row in ("baseline", "delayed_padding", "input_norm") else len(expected)
    assert found[:steps] == pytest.approx(expected[:steps], rel=2e-3)


@pytest.mark.parametrize("row", LOSSES["losses"])
def test_each_row_keeps_its_losses_under_plain_gradient_descent(lab, exact_vgg, row):
    stored = read_json(FIXTURES / "release3/losses.json")
    assert first_losses(lab, exact_vgg, row, stored) == pytest.approx(stored["losses"][row], rel=2e-4)


def stored_run(name):
    shutil.copytree(RELEASE / name, name)
    return run_folders(name)[0]


def test_a_finished_run_is_reused_scored_and_reported(lab):
    folder = stored_run("finished")
    stored = read_json(folder / "ensembles/8-mean/results.json")["benchmarks"]["synthetic"]["psnr"]
    assert "Already trained" in lab(f"from_run={folder}").err
    assert f"{stored:.2f}" in lab("report", "finished").out
    lab("task=evaluate", f"checkpoint={folder}", "ensemble.size=8", "wandb.mode=disabled")
    again = read_json(run_folders("runs")[0] / "ensembles/8-mean/results.json")["benchmarks"]["synthetic"]["psnr"]
    assert again == pytest.approx(stored, abs=0.01)


def test_a_stopped_run_ends_where_its_release_did(lab):
    folder = stored_run("stopped")
    assert "Continuing from step 3" in lab(f"from_run={folder}").err
    torch.testing.assert_close(weights(folder), weights(stored_run("finished")), rtol=0, atol=1e-3)
    assert list(validations(folder, "train/loss")) == [2, 4, 6]


def test_a_run_with_a_users_components_keeps_its_targets(lab, own):
    folder = stored_run("own")
    own({path.name: path.read_text() for path in RELEASE.glob("mine/*.py")})
    assert "Already trained" in lab(f"from_run={folder}", "code_path=[mine]").err
    assert "Training" in lab(f"from_run={folder}", "code_path=[mine]", "seed=1").err


THIRD = FIXTURES / "release3"


def test_the_third_releases_run_and_archive_are_reused_and_reported(lab):
    shutil.copytree(THIRD / "finished", "finished")
    (folder,) = run_folders("finished")
    stored = read_json(folder / "ensembles/8-mean/results.json")["benchmarks"]["synthetic"]
    assert "Already trained" in lab(f"from_run={folder}").err
    assert f"{stored['psnr']:.2f}" in lab("report", THIRD / "study.jsonl.xz").out
    assert sepconv_lab.results(THIRD / "study.jsonl.xz") == sepconv_lab.results(THIRD / "finished")
    lab("task=evaluate", f"checkpoint={folder}", "ensemble.size=8", "wandb.mode=disabled")
    again = read_json(run_folders("runs")[0] / "ensembles/8-mean/results.json")["benchmarks"]["synthetic"]
    for score in ("psnr", "ssim", "ie", "mae"):
        assert again[score] == pytest.approx(stored[score], rel=1e-4)


def test_the_third_releases_stopped_run_ends_where_it_did(lab):
    """It has SOAP's state, averaged and best weights, and half a point of its curves."""
    shutil.copytree(THIRD / "stopped", "stopped")
    (folder,), (finished,) = run_folders("stopped"), run_folders(THIRD / "finished")
    assert "Continuing from step 3" in lab(f"from_run={folder}").err
    torch.testing.assert_close(weights(folder), weights(finished), rtol=0, atol=1e-3)
    found, expected = (read_json(run / "curves.json")["points"] for run in (folder, finished))
    assert found[-1]["validation/motion_gain"] < 4
    for point in found:
        point.pop("validation/motion_gain", None)  # That release logged none.
    assert found == [pytest.approx(point, rel=2e-3) for point in expected]


def test_a_run_whose_technique_has_one_of_our_keys_as_its_flag_goes_on(lab, refused, own):
    shutil.copytree(THIRD / "own", "own")
    (folder,) = run_folders("own")
    flag = own({name: (THIRD / "mine" / name).read_text() for name in ("brighter.py", "technique/brighter.yaml")})
    err = lab(f"from_run={folder}", flag).err
    assert "Continuing from step 2" in err and "has changed" not in err
    assert run_folders("own") == [folder] and (folder / "results.json").exists()
    assert "rename the technique" in refused("+technique=brighter", flag)


FOURTH = FIXTURES / "release4"
FOURTHS_COMMAND = "+ablation=kernel_norm", "optimizer.name=adamax"


def test_the_fourth_releases_files_open_and_its_runs_are_found_by_their_commands(smoke, lab):
    frames = torch.linspace(0, 1, 2 * 3 * 6 * 7).view(2, 1, 3, 6, 7).mul(37).sin().abs()
    found = sepconv_lab.load(FOURTH / "model.safetensors")(*frames).flatten().tolist()
    torch.testing.assert_close(found, read_json(FOURTH / "output.json"), atol=1e-5, rtol=0)
    for name in ("finished", "stopped"):
        shutil.copytree(FOURTH / name, name)
    (finished,), (stopped,) = run_folders("finished"), run_folders("stopped")
    stored = read_json(finished / "results.json")
    assert f"{stored['benchmarks']['synthetic']['psnr']:.2f}" in lab("report", FOURTH / "study.jsonl.xz").out
    assert "Already trained" in smoke(*FOURTHS_COMMAND, "run_root=finished").err
    assert read_json(finished / "results.json") == stored
    assert "Continuing from step 3" in smoke(*FOURTHS_COMMAND, "run_root=stopped").err
    torch.testing.assert_close(weights(stopped), weights(finished), rtol=0, atol=1e-3)
    assert read_json(stopped / "run.json")["training_versions"] == [1, 2]


def test_the_fourth_releases_run_of_a_users_technique_is_found_and_then_outlives_a_comment(smoke, own):
    shutil.copytree(FOURTH / "own", "runs")
    files = {name: (FOURTH / "mine" / name).read_text() for name in ("damp.py", "technique/damp.yaml")}
    for code in (files["damp.py"], files["damp.py"] + "# A comment.\n"):
        err = smoke(own(files | {"damp.py": code}), "+technique=damp").err
        assert "Already trained" in err and "has changed" not in err
    sepconv_lab.load(run_folders("runs")[0])
    assert "is a new run" in smoke(own({"damp.py": files["damp.py"].replace("0.9", "0.8")}), "+technique=damp").err
