"""The real W&B client against a mock server."""

import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from helpers import EXAMPLES, of_the_curves, read_json, read_wandb, run_folders
from mock_wandb import KEY, mock_wandb

from sepconv_lab import runs
from sepconv_lab.runs.tracking import account, tracker

AUTO = "wandb.mode=auto"
LONGER = "trainer.max_steps=6", "benchmarks=[]"
BLEND = "task=evaluate", "method=blend"


@pytest.fixture
def server(monkeypatch, tmp_path):
    with mock_wandb() as running:
        monkeypatch.setenv("WANDB_BASE_URL", running.url)
        monkeypatch.setenv("WANDB_API_KEY", KEY)
        monkeypatch.delenv("WANDB_MODE")
        yield running


def wandb_command(*arguments):
    done = subprocess.run([sys.executable, "-m", "wandb", *arguments], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


def assert_whole(run):
    logged = [{key: value for key, value in row.items() if not key.startswith("_")} for row in run.history]
    assert list(map(of_the_curves, logged)) == read_json(run_folders("runs")[0] / "curves.json")["points"]
    assert [row["_step"] for row in run.history] == list(range(len(logged)))


def test_a_login_on_wandbs_own_default_host_is_seen(monkeypatch, tmp_path):
    """Nothing is sent there: this reads settings and files alone."""
    import wandb
    from wandb.sdk.lib import wbauth

    monkeypatch.delenv("WANDB_BASE_URL")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    with account.using_wandb():
        assert not account.is_logged_in()
        wbauth.write_netrc_auth(host=wandb.Settings().base_url, api_key=KEY)  # As `wandb login` does.
        assert account.is_logged_in()


@pytest.mark.slow
def test_a_login_then_a_sweep_with_its_summary(smoke, server, monkeypatch, tmp_path):
    for name in ("WANDB_API_KEY", "WANDB_BASE_URL"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path / "config"))
    (tmp_path / "config").mkdir()
    (tmp_path / "config" / "settings").write_text(f"[default]\nbase_url = {server.url}\n")
    wandb_command("login", "--host", server.url, KEY)
    err = smoke("-m", "seed=0,1", AUTO).err
    assert "offline" not in err and "W&B stopped" not in err
    assert [run.fields["jobType"] for run in server.runs.values()] == ["train", "train", "summary"]
    assert len({run.fields["groupName"] for run in server.runs.values()}) == 1
    first, _, summary = server.runs.values()
    assert (
        first.summary["synthetic/psnr"]
        == read_json(run_folders("runs")[0] / "results.json")["benchmarks"]["synthetic"]["psnr"]
    )
    assert any(name.endswith(".png") for name in first.files)
    assert any(name.endswith(".table.json") for name in summary.files)
    assert [run.exit_code for run in server.runs.values()] == [0, 0, 0]


def test_a_resumed_run_has_one_whole_history(smoke, server, at_step):
    at_step[3] = lambda _: signal.raise_signal(signal.SIGTERM)
    smoke(*LONGER, AUTO, status=143)
    smoke(*LONGER, AUTO)
    assert_whole(*server.runs.values())


def test_so_has_an_offline_one_once_it_is_synced(smoke, server, at_step):
    at_step[3] = at_step[5] = lambda _: signal.raise_signal(signal.SIGTERM)
    smoke(*LONGER, "wandb.mode=offline", status=143)
    smoke(*LONGER, status=143)  # W&B misses these steps.
    command = smoke(*LONGER, "wandb.mode=offline").err.rpartition("run: wandb ")[2]
    assert not server.runs
    wandb_command(*shlex.split(command))
    assert_whole(*server.runs.values())


def test_a_finished_run_goes_to_another_project_and_comes_back_from_deletion(smoke, server):
    smoke(*LONGER, AUTO)
    assert "W&B:" not in smoke(*LONGER, AUTO).err
    smoke(*LONGER, AUTO, "wandb.project=other")
    first, other = server.runs
    assert (first[0], other[0]) == ("sepconv-lab", "other")
    server.deleted.add(first)
    del server.runs[first]
    assert "Already trained" in smoke(*LONGER, AUTO).err
    assert "W&B:" not in smoke(*LONGER, AUTO).err
    assert [project for project, _ in server.runs] == ["other", "sepconv-lab"]
    for run in server.runs.values():
        assert_whole(run)


def test_a_record_that_names_no_project_means_the_one_in_its_config(smoke, server):
    smoke(*BLEND, AUTO, "wandb.project=first")
    record = runs.read(path := run_folders("runs")[0] / "run.json")
    (state,) = record["wandb"].values()
    runs.write(path, record | {"wandb": {"1-mean": {"id": state["id"], "published": state["published"]}}})
    assert "W&B:" not in smoke(*BLEND, AUTO, "wandb.project=first").err
    smoke(*BLEND, AUTO)
    assert [project for project, _ in server.runs] == ["first", "sepconv-lab"]


def test_wandbs_variables_are_followed_unless_the_command_says_otherwise(smoke, server, monkeypatch):
    for name, value in {"PROJECT": "theirs", "NAME": "a name", "TAGS": "a,b", "RUN_GROUP": "group"}.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    smoke(*BLEND, AUTO)
    smoke(*BLEND, AUTO, "wandb.project=ours", "wandb.name=mine", "wandb.tags=[c]", "wandb.group=g")
    found = [
        [project, *map(run.fields.get, ("displayName", "tags", "groupName"))]
        for (project, _), run in server.runs.items()
    ]
    assert found == [["theirs", "a name", ["a", "b"], "group"], ["ours", "mine", ["c"], "g"]]


def test_training_does_not_wait_for_a_slow_server(smoke, server, at_step, monkeypatch):
    monkeypatch.setattr(account, "_ANSWER_SECONDS", 60)
    server.may_answer.clear()
    seen = []

    def at_the_last_step(_):
        seen.append(len(server.sent))
        server.may_answer.set()

    at_step[6] = at_the_last_step
    smoke(*LONGER, AUTO)
    assert seen == [0]
    assert_whole(*server.runs.values())


def test_a_server_that_goes_away_costs_nothing(smoke, server, at_step, monkeypatch):
    def go_away(_):
        deadline = time.monotonic() + 60
        while not server.runs and time.monotonic() < deadline:
            time.sleep(0.05)
        time.sleep(1)
        server.is_gone = True

    at_step[3] = go_away
    with monkeypatch.context() as patch:
        patch.setattr(tracker, "FINISH_SECONDS", 2)
        assert "W&B stopped logging" in smoke(*LONGER, AUTO).err
    server.is_gone = False
    assert "Already trained" in smoke(*LONGER, AUTO).err
    assert_whole(*server.runs.values())


@pytest.mark.parametrize(("name", "value"), [("WANDB_API_KEY", "short"), ("WANDB_BASE_URL", "nonsense")])
def test_wrong_settings_stop_no_run(smoke, server, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    assert "W&B is off" in smoke(*BLEND, AUTO).err
    assert (run_folders("runs")[0] / "results.json").is_file()
    assert not server.runs


def test_the_doctor_says_where_runs_go_and_shows_no_key(server):
    from sepconv_lab.cli.doctor.environment import tracking

    assert [each.text for each in tracking()] == [f"go to team/sepconv-lab on {server.url}"]


def test_the_dashboard_is_saved(lab, refused, server, monkeypatch):
    assert "/team/sepconv-lab" in lab("dashboard").out
    (saved,) = (request["variables"] for request in server.sent if "upsertView" in request["query"])
    for text in ("ablation/gains", "train/l1", "pictures/kernels"):
        assert text in saved["spec"]
    monkeypatch.delenv("WANDB_API_KEY")
    assert "not logged in" in refused("dashboard")
    assert not read_wandb(Path())


@pytest.mark.thorough
def test_a_real_agent_gets_the_score_of_every_trial_even_a_repeated_one(lab, server, monkeypatch):
    settings = {"scale": "smoke", "optimizer.lr": 1e-05, "ablation": "network", "benchmarks": [], "workers": None}
    arguments = {key: {"value": value} for key, value in settings.items()}
    server.sweep = (EXAMPLES / "wandb_sweep.yaml").read_text()
    server.trials = [{"type": "run", "run_id": name, "program": "", "args": arguments} for name in ("one", "two")]
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    wandb_command("agent", "--count", "2", "team/search/abc")
    (folder,) = run_folders("runs")
    assert read_json(folder / "run.json")["identity"]["optimizer"]["lr"] == 1e-05
    for name in ("one", "two"):
        assert server.runs["search", name].summary["validation/psnr"] == runs.RunFolder(folder).validation_psnr()
        assert server.runs["search", name].fields["sweep"] == "abc"
