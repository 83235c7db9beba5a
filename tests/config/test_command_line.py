"""Bad and unusual commands and config files."""

import argparse
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import (
    EXAMPLES,
    experiment_of,
    pan,
    read_json,
    run_folders,
    save_clip,
)
from omegaconf import OmegaConf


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


def test_an_agents_flags_are_overrides(lab):
    flags = "--optimizer.lr=1e-05", "--ablation=network", "--optimizer.halve_at=[0.5, 0.7]", "--model.max_width=None"
    config = OmegaConf.create(lab(*flags, "--techniques.kernel_norm=True", "--scale=small", "--cfg", "job").out)
    assert (config.optimizer.lr, config.optimizer.halve_at, config.model.max_width) == (1e-05, [0.5, 0.7], None)
    assert (config.techniques.network, config.techniques.kernel_norm, config.crop) == (True, True, 48)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("techniques.kernel_nrom=true", "did you mean techniques.kernel_norm?"),
        ("+sede=1", "did you mean seed?"),
        ("ablation=network", "did you mean +ablation?"),
        ("+ablation=kernel", "choose from baseline"),
        ("scale=huge", "choose from day, large, medium, paper, quick, small, smoke"),
        ("techniques.network=maybe", "techniques.network=maybe: should be a valid boolean"),
        ("model.kernel_size=4", "must be odd"),
        ("ensemble.size=3", "1, 2, 4, 8 or 16"),
        ("benchmarks=[middlebery]", "'middlebury'"),
        ("benchmarks=[middlebury]", "sepconv-lab download middlebury"),
        ("seed=-1", "seed=-1"),
        ("seed=0,1", "add -m"),
        ("data=videos data.root=nowhere", "not a folder: nowhere"),
        ("data=videos data.root=. crop=64", "1 clips smaller than the crop of 64"),
        ("data=videos crop=512", "crop=512 is larger than the frames"),
        ("data.root=clips", "each data= has its own keys"),
        ("task=evaluate", "needs checkpoint=PATH"),
        ("method=blend", "add task=evaluate"),
        ("task=evaluate checkpoint=clip.mkv", "not a checkpoint"),
        ("+ablation=contextual vgg_weights=absent.pth", "no such file: absent.pth"),
        ("trainer.max_step=3", "did you mean trainer.max_steps?"),
        ("trainer.gradient_clip_algorithm=x", "trainer: "),
        ("trainer.fast_dev_run=true", "set by sepconv-lab"),
        ("trainer.max_epochs=1", "no epochs"),
        ("trainer.devices=3 trainer.accelerator=cpu", "does not divide"),
        ("trainer.num_nodes=2", "torchrun"),
        ("run_root=clip.mkv", "not a folder"),
        ("checkpoint=a(1).ckpt", "cannot read the argument"),
        ("interpolat", "cannot read the argument"),
        ("-m scale=smoke seed=range(0,100000000)", "limit of 10,000 jobs"),
        ("-m seed=range(200) crop=range(8,108)", "limit of 10,000 jobs"),
        ("crop=256 validation_crops=65536", "use at most 1,024"),
        ("crop=4096 batch_size=64", "pixels in one pass"),
        ("crop_schedule=[{at:0.5,crop:4096,batch_size:64}]", "pixels in one pass"),
        ("crop_schedule=[{at:0.5,crop:32,batch_size:1},{at:0.2,crop:32,batch_size:1}]", "larger than the one before"),
        ("+sampling.hardest=2", "did you mean sampling.hardest_of?"),
        pytest.param("freeze=" + "[" * 2000 + "]" * 2000, "limit of 40 levels", id="nested"),
    ],
)
def test_bad_input_gets_one_line_before_anything_is_written(refused, tmp_path, arguments, message):
    save_clip(tmp_path / "clip.mkv", pan(0, 3))
    assert message in refused(*arguments.split())
    assert [path.name for path in tmp_path.iterdir()] == ["clip.mkv"]


@pytest.mark.parametrize(("encoding", "start"), [("utf-8-sig", ""), ("utf-16", ""), ("utf-8", "---\r\n")])
def test_a_users_config_as_editors_save_it(lab, refused, tmp_path, encoding, start):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/a.yaml").write_bytes(f"{start}# @package _global_\r\nseed: 3 # é\r\n".encode(encoding))
    assert "\nseed: 3\n" in lab("+mine=a", "--config-dir", ".", "--cfg", "job").out
    (tmp_path / "mine/a.yaml").write_bytes("seed: [".encode(encoding))
    assert "a.yaml is not a YAML config" in refused("+mine=a", "--config-dir", ".")


def test_help_imports_nothing_heavy():
    code = """
import contextlib, sys
from sepconv_lab.__main__ import main
for tool in ([], ['interpolate'], ['report'], ['download'], ['dashboard']):
    with contextlib.suppress(SystemExit):
        main([*tool, '--help'])
print({'torch', 'hydra', 'av', 'numpy'} & set(sys.modules))
"""
    out = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "+ablation=kernel_norm" in out
    assert out.endswith("set()\n")


def test_argparse_may_check_each_help_as_it_is_added(lab, monkeypatch):
    def as_on_python_3_14(self, *names, **options):
        action = real(self, *names, **options)
        assert "%" not in (action.help or "") or isinstance(action.help, str)
        return action

    real = argparse._ActionsContainer.add_argument
    monkeypatch.setattr(argparse._ActionsContainer, "add_argument", as_on_python_3_14)
    assert "seed: 3" in lab("scale=smoke", "--cfg", "job", "seed=3").out


@pytest.mark.parametrize(
    "level",
    ["a{n}: &a{n} [" + "*a{m}, " * 8 + "*a{m}]", "a{n}: " + "${{a{m}}}" * 9, "a{n}: [" + "'${{..a{m}}}', " * 9 + "]"],
)
def test_a_config_that_would_expand_without_end_is_refused(refused, own, level):
    lines = ["# @package _global_", "a0: &a0 x", *(level.format(n=n + 1, m=n) for n in range(9))]
    assert "past the limit of" in refused("+mine=a", own({"mine/a.yaml": "\n".join(lines)}))


def test_yaml_as_people_type_and_paste_it(smoke, own):
    text = "# @package _global_\nwandb:\nseed: '3'\nmodel:\xa0\n\xa0\xa0width:\xa04\xa0# wider\n"
    text += 'sampling:\n  hardest_of: "2"'
    smoke("+mine=a", "benchmarks=[]", own({"mine/a.yaml": text}))
    identity = read_json(run_folders("runs")[0] / "run.json")["identity"]
    assert (identity["seed"], identity["model"]["width"], identity["sampling"]) == (3, 4, {"hardest_of": 2})


def test_a_sweeps_report_goes_to_the_home_folder_that_a_tilde_means(smoke, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    smoke("-m", "seed=0", "benchmarks=[]", "run_root='~/runs'")
    assert (len(list(tmp_path.glob("home/runs/sweeps/*/report.html"))), Path("~").exists()) == (1, False)


def test_a_sweep_prints_no_logs_of_the_libraries_that_draw_its_report(smoke, tmp_path):
    out = smoke("-m", "+ablation=network,kernel_norm", "benchmarks=[]").out
    assert list(tmp_path.glob("runs/sweeps/*/**/*.pdf"))
    logged = [line.split("[HYDRA]")[1].strip() for line in out.splitlines() if "[HYDRA]" in line]
    assert [line.split()[0] for line in logged] == ["Launching", "#0", "#1"]


def test_the_authors_recipes():
    rife, dain = (experiment_of(f"architecture={name}", "scale=paper").identity for name in ("rife", "dain"))
    assert (rife["loss"], rife["sampling"], dain["optimizer"]["halve_by"]) == (
        "laplacian",
        {"quarter_turns": True},
        0.2,
    )
    assert [rife["optimizer"][key] for key in ("lr", "warmup_steps", "weight_decay")] == [3e-4, 2000, 1e-3]
