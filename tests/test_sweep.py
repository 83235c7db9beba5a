"""Every sweep, from its command to its report."""

import csv
import os
import re
from pathlib import Path

import pytest
import torch
from helpers import make_ucf101, read_json, read_wandb, run_command, run_folders, tiny_model

from sepconv_lab.architectures.sepconv import SepConv
from sepconv_lab.checkpoints.model_files import save_model
from sepconv_lab.training.module import SepConvModule

ROOT = Path(__file__).parents[1]


@pytest.fixture
def sweep(smoke, tmp_path):
    make_ucf101(tmp_path / "data", 2)
    return lambda *arguments, **options: smoke(
        "-m", "benchmarks=[ucf101]", "trainer.max_steps=2", *arguments, **options
    )


def table():
    with max(Path("runs/sweeps").glob("*/report.csv")).open(encoding="utf-8-sig") as file:
        return {row["row"].lstrip("'"): row for row in csv.DictReader(file) if row["metric"] == "psnr"}


@pytest.mark.thorough
def test_ablation_over_two_seeds_is_12_trainings_and_14_rows(sweep):
    first = sweep("+sweeps=ablation", "seed=0,1")
    assert len(re.findall(r"Training [\d,]+ parameters", first.err)) == len(run_folders("runs")) == 12
    rows = table()
    assert [row["seeds"] for row in rows.values()] == ["2"] * 7
    assert rows["+ self-ensembling"]["paired_by"] == "seed"
    assert "Ablation (the paper's Table 1)" in first.out
    assert list(Path("runs/sweeps").glob("*/ablation-kernel_norm.png"))
    assert "Training" not in sweep("+sweeps=ablation", "seed=0,1").err
    assert table() == rows


def test_ensemble_computes_each_prediction_once(sweep, monkeypatch):
    save_model(Path("tiny.ckpt"), tiny_model())
    pairs, forward = [], SepConv.forward
    monkeypatch.setattr(
        SepConv, "forward", lambda self, *frames: pairs.append(len(frames[0])) or forward(self, *frames)
    )
    monkeypatch.setattr("sepconv_lab.report.build.compare", lambda *_: [])
    sweep("+sweeps=ensemble", "checkpoint=tiny.ckpt")
    rows = table()
    assert sum(pairs) == 1 + 2 * 16  # One to warm up.
    assert [bool(row["value"]) for row in rows.values()] == [True] * 9
    assert rows["mean of 2"]["value"] == rows["median of 2"]["value"] != rows["single"]["value"]


@pytest.mark.slow
def test_methods_ranks_and_logs_a_summary(sweep):
    out = sweep("+sweeps=methods", "wandb.mode=offline").out
    assert re.search(r"\nblend +1 +[\d.]+ #[34] +[\d.]+ #[34]", out)
    assert re.search(r"\nflow +1 +[\d.]+ #[12] +[\d.]+ #[12]", out)
    assert [bool(row["value"]) for row in table().values()] == [True] * 8
    logged = read_wandb("runs")
    assert sorted(run["job_type"] for run in logged) == ["evaluate", "evaluate", "evaluate", "summary", "train"]
    assert {run["group"] for run in logged} == {"methods-synthetic-w2k5"}
    (summary,) = (run for run in logged if run["job_type"] == "summary")
    (panels,) = summary["history"]
    numbers = read_json(summary["files"] / panels["methods/numbers/path"])
    assert numbers["data"][0][numbers["columns"].index("value")] == float(table()["blend"]["value"])
    assert panels["methods/sample_0/count"] == 2 + 8
    assert (summary["files"] / panels["methods/gains/path"]).is_file()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("arguments", "trainings", "rows"),
    [
        ("+sweeps=leave_one_out", 6, 7),
        ("+sweeps=input_norm", 5, 5),
        (
            "+sweeps=factorial techniques.delayed_padding=true techniques.input_norm=false techniques.contextual=false",
            4,
            8 + 3 + 3,
        ),
    ],
)
def test_sweeps_beyond_the_paper(sweep, arguments, trainings, rows):
    sweep(*arguments.split())
    assert len(run_folders("runs")) == trainings
    assert [bool(row["value"] or row["gain"]) for row in table().values()] == [True] * rows


def test_a_failing_job_stops_no_other(sweep, monkeypatch):
    losses = SepConvModule.losses
    monkeypatch.setattr(
        SepConvModule,
        "losses",
        lambda self, *batch: (
            1 / 0 if self.global_step and list(self.model.techniques) == ["delayed_padding"] else losses(self, *batch)
        ),
    )
    done = sweep("+sweeps=ablation", "+ablation=baseline,delayed_padding,input_norm", "wandb.mode=offline", status=1)
    assert "1 of 3 jobs failed" in done.err
    assert "FAILED: ZeroDivisionError" in done.out
    assert re.search(r"\n\+ delayed padding +0 +- +-", done.out)
    assert ["Traceback" in path.read_text() for path in sorted(Path("runs/sweeps").glob("*/*/log.txt"))] == [
        False,
        True,
        False,
    ]
    jobs = [run for folder in run_folders("runs") for run in read_wandb(folder)]
    assert (len({run["id"] for run in jobs}), [run["exit"] for run in jobs]) == (3, [0, 1, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("+sweeps=ablation vgg_weights=absent.pth", "absent.pth"),
        ("model.kernel_size=3,4", "must be odd"),
        ("data=synthetic,vimeo90k", "Vimeo-90k"),
        ("+ablation=baseline,nonsense", "nonsense"),
    ],
)
def test_all_jobs_are_checked_before_the_first_trains(refused, arguments, message):
    assert message in refused("-m", "scale=smoke", *arguments.split())
    assert not Path("runs").exists()


def test_fresh_restarts_a_shared_training_once(sweep):
    assert len(re.findall(r"Training [\d,]+ param", sweep("techniques.ensemble=false,true", "fresh=true").err)) == 1


class Greedy(torch.nn.Module):
    def forward(self, frame0, frame1):
        return torch.empty(2**60, dtype=torch.uint8)


def test_the_example_and_a_method_that_runs_out_of_memory(sweep, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "examples")
    (tmp_path / "method").mkdir()
    (tmp_path / "method/my_method.yaml").write_text((ROOT / "examples/method/my_method.yaml").read_text())
    (tmp_path / "method/greedy.yaml").write_text(
        f"defaults: [external]\nlabel: greedy\nmodel: {{_target_: {__name__}.Greedy}}\n"
    )
    out = sweep("+sweeps=methods", "method=blend,my_method,greedy", f"--config-dir={tmp_path}").out
    rows = table()
    assert float(rows["My method"]["value"]) == pytest.approx(float(rows["blend"]["value"]), abs=0.1)
    assert rows["greedy"]["error"] == "out of memory"
    assert re.search(r"\ngreedy +1 +OOM +OOM", out)


class Picky(torch.nn.Module):
    """Right only if it is given BGR in -1..1 at a multiple of 16: it returns the first frame without its red."""

    def forward(self, frame0, frame1):
        return torch.cat([frame0[:, :2], torch.full_like(frame1[:, 2:], -1)], 1)


def test_an_exported_program_with_its_own_conventions(lab, tmp_path):
    import numpy as np
    from PIL import Image

    make_ucf101(tmp_path / "data", 1)
    torch.export.save(torch.export.export(Picky(), tuple(torch.rand(1, 3, 32, 32) for _ in range(2))), "picky.pt2")
    conventions = "method.channel_order=bgr", "method.value_range=[-1,1]", "method.size_multiple=16"
    lab(
        "task=evaluate",
        "method=external",
        "method.exported=picky.pt2",
        *conventions,
        "benchmarks=[ucf101]",
        "save_predictions=images",
        "wandb.mode=disabled",
    )
    found, first = (
        np.array(Image.open(path))
        for path in (run_folders("runs")[0] / "predictions/ucf101/1.png", "data/ucf101/1/frame_00.png")
    )
    assert np.array_equal(found, first * np.array([0, 1, 1]))


def test_the_time_left_counts_only_the_jobs_that_train(smoke):
    """Seed 0 is finished already, and each ensemble reuses the training before it."""
    smoke("seed=0", "benchmarks=[]")
    err = smoke("-m", "seed=0,1,2", "ensemble.size=1,2", "benchmarks=[]").err
    assert re.findall(r"Job (\d) of 6, about", err) == ["4", "5"]


@pytest.mark.slow
def test_parallel_jobs_each_keep_to_a_gpu_of_their_own(own, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    code = """
        import os, pathlib, time
        def loss(prediction, truth):
            if os.environ["CUDA_VISIBLE_DEVICES"].isdigit():
                pathlib.Path(f"{os.getpid()}-on-{os.environ['CUDA_VISIBLE_DEVICES']}").touch()
                deadline = time.time() + 60
                while len(list(pathlib.Path().glob("*-on-*"))) < 2 and time.time() < deadline: time.sleep(0.05)
            return (prediction - truth).abs().mean()
        """
    flag = own({"loss/where.yaml": "_target_: where.loss", "where.py": code})
    keys = [
        "scale=smoke",
        "wandb.mode=disabled",
        "benchmarks=[]",
        "loss=where",
        "trainer.accelerator=cpu",
        "seed=0,1,2",
    ]
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": "3,5"}
    done = run_command("-m", flag, *keys, "hydra/launcher=parallel", cwd=tmp_path, env=environment)
    assert done.returncode == 0, done.stderr
    assert sorted(path.name[-1] for path in tmp_path.glob("*-on-*")) == ["3", "5"]
