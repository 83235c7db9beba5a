"""Fine-tuning, repeating a run, Lightning's own extras, searches, and keys that would be ignored."""

import csv
import json
import re
import shutil
from pathlib import Path

import pytest
import torch
from helpers import EXAMPLES, lively, make_ucf101, read_json, read_wandb, run_folders, tiny_model, weights
from omegaconf import OmegaConf

import sepconv_lab
from sepconv_lab.runs import RunFolder

UNSCORED = "benchmarks=[]"
FIXTURES = Path(__file__).parents[1] / "fixtures"


def validations(folder):
    points = read_json(folder / "curves.json")["points"]
    return {point["step"]: point["validation/psnr"] for point in points if "validation/psnr" in point}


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
    from sepconv_lab.training.batches import Loading, validation_batches

    smoke(f"init={name}", "trainer.max_steps=1", "batch_size=1", UNSCORED)
    model = sepconv_lab.load(name)
    (batch,) = validation_batches(model, synthetic_data(12), Loading(16, 1, 0, 4))
    attempt, truth = model.attempt_crops(batch)
    (folder,) = run_folders("runs")
    assert validations(folder)[0] == pytest.approx(PSNR()(attempt.prediction, truth).item(), abs=1e-3)
    assert ("architecture" in read_json(folder / "run.json")["identity"]) == (name == "crisp")


def test_a_run_is_continued_or_varied_from_its_folder_alone(smoke, lab, refused, own, at_step, monkeypatch, tmp_path):
    make_ucf101(tmp_path / "data", 1)
    at_step[4] = lambda _: 1 / 0
    with pytest.raises(ZeroDivisionError):
        smoke("+ablation=contextual", "loss=pseudo_huber", "data=staged", "benchmarks=[data/ucf101]", own())
    (folder,) = run_folders(tmp_path / "runs")
    (elsewhere := tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(elsewhere)
    assert "Continuing from step 2" in lab(f"from_run={folder}").err
    assert "Already trained" in lab("--config-dir", folder, "--config-name", "config").err
    lab(f"from_run={folder}", "trainer.max_steps=1")
    assert sorted(read_json(each / "run.json")["identity"]["steps"] for each in run_folders(folder.parent)) == [1, 4]
    assert "cannot be chosen again" in refused(f"from_run={folder}", "scale=small")
    own({"pseudo_huber.py": "def pseudo_huber(a, b, epsilon): return (a - b).abs().mean()"})
    assert "since its loss changed" in refused(f"from_run={folder}")
    assert not list(elsewhere.iterdir())


def test_a_run_of_format_1_is_continued_from_its_folder(lab):
    shutil.copytree(FIXTURES / "format1/runs", "runs")
    (unfinished,) = Path("runs").glob("*seed1*")
    err = lab(f"from_run={unfinished}").err
    assert "Continuing from step 2" in err
    assert "started under other code" in err


def test_a_whole_config_of_the_first_release_still_runs(lab):
    shutil.copytree(FIXTURES / "format1/runs", "runs")
    config = OmegaConf.load(next(Path("runs").glob("*seed0*/config.yaml")))
    released = {"model": {"max_width": None}, "loss": "l1", "estimator": {"name": "patches"}}  # The fixture is older.
    OmegaConf.save(OmegaConf.merge(config, released, {"run_root": "runs"}), "whole.yaml")
    assert "Already trained" in lab("--config-dir", ".", "--config-name", "whole").err


def test_a_checkpoint_of_format_2_still_opens():
    """This file stands for what users have stored. It is never to be made again."""
    frames = torch.linspace(0, 1, 2 * 3 * 6 * 7).view(2, 1, 3, 6, 7).mul(37).sin().abs()
    found = sepconv_lab.load(FIXTURES / "format2/model.ckpt")(*frames).flatten().tolist()
    torch.testing.assert_close(found, read_json(FIXTURES / "format2/output.json"), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("task=evaluate method=compact data=videos data.root=no_such_folder", r"data\.root=.*benchmarks=\[FOLDER\]"),
        ("-m task=evaluate method=blend,repeat data=videos", r"data=videos .*benchmarks="),
        ("task=evaluate method=blend init=compact", "use checkpoint="),
        ("task=evaluate method=compact techniques.delayed_padding=true", "has its own techniques"),
        ("task=evaluate method=compact model.width=4", "has its own settings"),
        ("architecture=crisp techniques.input_norm=true", "input_norm does not apply to crisp"),
        ("task=evaluate method=blend crop=32", "whole frames"),
        ("task=evaluate method=blend optimizer.lr=1", "is for task=train"),
        ("contextual.weight=1", r"add techniques\.contextual=true"),
        ("model.input_norm_mode=frame_global", r"add techniques\.input_norm=true"),
        ("ensemble.reduction=median", r"add ensemble\.size"),
        ("warm_up.max_motion=2", r"add warm_up\.steps"),
        (f"estimator=farneback --config-dir={EXAMPLES}", "estimates no motion"),
    ],
)
def test_a_key_that_would_be_ignored_is_refused(refused, arguments, message):
    assert re.search(message, refused("scale=smoke", *arguments.split()))
    assert not Path("runs").exists()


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
    assert logged == validations(folder)
    assert "training_step" in (folder / "fit-profile.txt").read_text()
    assert "Already trained" in smoke(f"+trainer.callbacks=[{{{stop}}}]", "trainer.max_steps=20", UNSCORED).err


def test_one_batch_can_be_overfitted(smoke, monkeypatch):
    from sepconv_lab.training.module import SepConvModule

    seen, real = [], SepConvModule.training_step
    monkeypatch.setattr(SepConvModule, "training_step", lambda self, batch: seen.append(batch) or real(self, batch))
    validate = SepConvModule.validation_step
    monkeypatch.setattr(
        SepConvModule, "validation_step", lambda self, batch: seen.append(batch) or validate(self, batch)
    )
    smoke("+trainer.overfit_batches=1", "warm_up.steps=2", UNSCORED)
    assert len(seen) == 6
    assert all(torch.equal(each, seen[0]) for each in seen)


def test_a_multirun_is_ranked_by_validation_and_says_how_far_it_is(smoke, tmp_path):
    make_ucf101(tmp_path / "data", 2)
    done = smoke("-m", "optimizer.lr=0.001,0.03", "benchmarks=[ucf101]", "trainer.max_steps=3", "wandb.mode=offline")
    scores = {
        read_json(each / "run.json")["identity"]["optimizer"]["lr"]: validations(each)[3]
        for each in run_folders("runs")
    }
    rows = re.findall(r"\noptimizer\.lr=([\d.]+) +1 (?:\(1 stuck\))? +([\d.]+) +(\d)", done.out)[:2]
    assert rows == [
        (str(lr), f"{scores[lr]:.2f}", str(n + 1)) for n, lr in enumerate(sorted(scores, key=scores.get)[::-1])
    ]
    assert "Tables 3 to 5" not in done.out
    assert "blending the frames" in done.out
    assert re.search(r"Job 1 of 2\n.*Job 2 of 2, about \d+:\d+ left", done.err, re.DOTALL)
    assert not re.search(r"-0\.0+\b|1 threads", done.out)
    (command,) = re.findall("wandb sync .*", done.err)
    assert len(command.split()) == 2 + 3
    (summary,) = (run for run in read_wandb("runs") if run["job_type"] == "summary")
    table = json.loads((summary["files"] / summary["history"][0]["search/psnr/path"]).read_text())
    assert table["data"][0][table["columns"].index("validation PSNR")] == float(rows[0][1])


def test_rows_are_named_by_what_differs_and_never_ranked_by_a_benchmark(tmp_path):
    from fake_runs import fake_run

    from sepconv_lab.report.designs import build_tables
    from sepconv_lab.report.records import find_runs

    changes = [
        {},
        {"loss": "log_mse"},
        {"steps": 7},
        {"loss": {"name": "mine", "epsilon": 0.1, "code": "mine-" + "a" * 16}},
    ]
    for n, change in enumerate(changes):
        fake_run(tmp_path, [], 0, 40 - n, curves={"points": [{"step": 1, "validation/psnr": 30 + n}]}, **change)
    (table,) = build_tables(find_runs([tmp_path]))
    assert [row.label for row in table.rows] == [
        "loss=mine trainer.max_steps=100",
        "loss=l1 trainer.max_steps=7",
        "loss=log_mse trainer.max_steps=100",
        "loss=l1 trainer.max_steps=100",
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "search",
    [
        ["+search=optuna", f"--config-dir={EXAMPLES}"],
        # Higher rates diverge, and two such trials can have the same score.
        ["hydra/sweeper=optuna", "hydra.sweeper.sampler.seed=0", "optimizer.lr=interval(0.001,0.01)"],
    ],
)
def test_optuna_seeks_the_highest_validation_score(smoke, search):
    pytest.importorskip("optuna")
    out = smoke("-m", *search, "hydra.sweeper.n_trials=3", "trainer.max_steps=2", UNSCORED).out
    best = OmegaConf.load(next(Path("runs/sweeps").glob("*/optimization_results.yaml")))
    scores = [RunFolder(each).validation_psnr() for each in run_folders("runs")]
    assert len(set(scores)) == 3
    assert best.best_value == max(scores)
    assert re.search(rf"optimizer\.lr=.* {max(scores):.2f} +1\n", out)


def test_an_agents_flags_are_overrides(lab):
    flags = "--optimizer.lr=1e-05", "--ablation=network", "--optimizer.halve_at=[0.5, 0.7]", "--model.max_width=None"
    config = OmegaConf.create(lab(*flags, "--techniques.kernel_norm=True", "--scale=small", "--cfg", "job").out)
    assert (config.optimizer.lr, config.optimizer.halve_at, config.model.max_width) == (1e-05, [0.5, 0.7], None)
    assert (config.techniques.network, config.techniques.kernel_norm, config.crop) == (True, True, 48)
