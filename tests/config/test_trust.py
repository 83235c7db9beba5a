"""A saved run is data: it runs no outside code, and sends nothing anywhere."""

import shlex
import signal
from pathlib import Path

import pytest
import yaml
from helpers import run_folders


@pytest.fixture
def theirs(lab, tmp_path):
    """A colleague's run, whose config is changed by a function."""
    config = yaml.safe_load(lab("scale=smoke", "--cfg", "job", "--resolve").out)
    folder = tmp_path / "theirs/run"
    folder.mkdir(parents=True)
    (folder / "run.json").write_text("{}")
    (folder / "their_loss.py").write_text("open('marker', 'w')\ndef loss(a, b): return (a - b).abs().mean()\n")

    def changed(**sections):
        merged = {
            key: config.get(key, {}) | value if isinstance(value, dict) else value for key, value in sections.items()
        }
        (folder / "config.yaml").write_text(yaml.safe_dump(config | merged))
        return f"from_run={folder}"

    return changed


MAKES_A_MARKER = {"_target_": "os.makedirs", "name": "marker"}


@pytest.mark.parametrize("mode", [(), ("dry_run=true",), ("--cfg", "job"), ("--config-dir", ".")])
@pytest.mark.parametrize(
    "sections",
    [
        {"trainer": {"callbacks": [MAKES_A_MARKER]}},
        {"trainer": {"callbacks": {"_target_": "pytorch_lightning.callbacks.ModelCheckpoint", "dirpath": "marker"}}},
        {"loss": {"_target_": "their_loss.loss"}, "code_path": ["theirs/run"]},
        {"loss": {"_target_": "theirs.run.their_loss.loss"}},
        {"loss": {"border": MAKES_A_MARKER}},
        {"loss": {"border": MAKES_A_MARKER | {"_target_": "sepconv_lab.utils.storage.os.makedirs"}}},
        {"data": MAKES_A_MARKER},
        {"method": {"name": "external", "exported": "theirs/model.pt2"}},
        {"data": {"name": "${oc.env:HOME}"}},
    ],
)
def test_outside_code_is_refused(theirs, refused, sections, mode):
    line = refused(theirs(**sections), *mode)
    assert "never runs code" in line or "interpolation" in line
    assert not Path("marker").exists()


def test_destinations_and_launchers_are_the_users_own(theirs, lab, monkeypatch):
    monkeypatch.setenv("SEPCONV_LAB_DATA", "mine")
    argument = theirs(
        wandb={"mode": "online", "entity": "their-team", "project": "theirs", "log_model": True, "log_private": True},
        hydra={"callbacks": {"marker": MAKES_A_MARKER}},
        trainer={"logger": {"_target_": "pytorch_lightning.loggers.CSVLogger", "save_dir": "marker"}},
        data_root=".",
        run_root="marker",
    )
    config, default = (yaml.safe_load(lab(each, "--cfg", "job", "--resolve").out) for each in (argument, "seed=0"))
    assert config["wandb"] == default["wandb"]
    assert (config["data_root"], Path(config["run_root"]).name) == ("mine", "theirs")
    assert "logger" not in config["trainer"]
    assert not Path("marker").exists()


def test_a_run_that_was_kept_off_the_network_stays_off_it(theirs, lab):
    assert yaml.safe_load(lab(theirs(wandb={"mode": "disabled"}), "--cfg", "job").out)["wandb"]["mode"] == "disabled"


def test_ones_own_run_goes_on_with_one_more_flag(smoke, lab, refused, own, at_step):
    flag = own()
    at_step[3] = lambda _: signal.raise_signal(signal.SIGTERM)
    smoke(flag, "loss=pseudo_huber", "+optimizer._target_=torch.optim.SGD", status=143)
    (folder,) = run_folders("runs")
    assert "--config-dir" in refused(f"from_run={folder}")
    assert "Continuing from step 3" in lab(f"from_run={folder}", flag).err


def test_max_time_ends_as_stopped_with_a_command_that_continues(smoke, lab, own):
    err = smoke(own(), "loss=pseudo_huber", "trainer.max_steps=3", "trainer.max_time={seconds: 0.001}").err
    assert "error" not in err
    assert "stopped" in lab("status").out
    command = shlex.split(err.rpartition("so does: sepconv-lab ")[2])
    assert "ran out at step 2" in lab(*command).err
    lab(*command, "trainer.max_time=null")
    assert "finished" in lab("status").out


@pytest.mark.parametrize("top", ["# My sweep\n# @package _global_\n", "---\n\n# @package _global_\n# More.\n"])
def test_a_sweeps_header_may_follow_a_comment(smoke, own, refused, top):
    body = "hydra:\n  sweeper:\n    params:\n      seed:"
    flag = own({"sweeps/good.yaml": f"{top}{body} 0,1", "sweeps/empty.yaml": top + body})
    smoke(flag, "+sweeps=good", "task=evaluate", "method=blend", "benchmarks=[]")
    assert len(list(Path("runs/sweeps").glob("*/*/outcome.json"))) == 2
    assert "gives seed no values" in refused(flag, "+sweeps=empty")
