"""From a sweep or an archive to a W&B project and its dashboard."""

import json
import lzma
import os
import re
import shlex
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import pan, read_json, read_wandb, run_command, run_folders, save_clip, wandb_table
from mock_wandb import KEY, mock_wandb

import sepconv_lab

SWEEP = "+sweeps=ablation", "+ablation=baseline,delayed_padding,input_norm", "seed=0,1"
PUBLISHED = Path(__file__).parents[3] / "docs/results/large.jsonl.xz"


@pytest.fixture
def log_in(monkeypatch):
    with mock_wandb() as server:

        def start():
            monkeypatch.setenv("WANDB_BASE_URL", server.url)
            monkeypatch.setenv("WANDB_API_KEY", KEY)
            monkeypatch.delenv("WANDB_MODE")
            return server

        yield start


def workspace_of(spec):
    """Through the library's own models, which check it."""
    from wandb_workspaces.workspaces import Workspace, internal

    parsed = internal.WorkspaceViewspec.model_validate_json(spec)
    return Workspace._from_model(
        internal.View(entity="team", project="p", display_name="d", name="n", id="", spec=parsed)
    )


def keys_of(panel):
    names = [getattr(panel, "table_name", None)]
    for field in ("y", "metrics", "media_keys"):
        names += getattr(panel, field, None) or []
    return [getattr(name, "name", name) for name in names if name]


def assert_shows_only_what_is_there(spec, histories, configs, summaries):
    workspace = workspace_of(spec)
    rows = [row for history in histories for row in history]
    logged = {key for row in rows for key in row}
    for panel in (panel for section in workspace.sections for panel in section.panels):
        assert keys_of(panel)
        # W&B's own file spreads a table or a picture over several keys under its name.
        assert all(any(f"{each}/".startswith(f"{key}/") for each in logged) for key in keys_of(panel)), panel
        if type(panel).__name__ == "LinePlot":
            assert (panel.groupby.name if hasattr(panel.groupby, "name") else panel.groupby) == "row"
            assert any({"step", *keys_of(panel)} <= row.keys() for row in rows)
    settings = workspace.runset_settings
    assert not settings.filters
    assert [key.name for key in settings.groupby] == ["row"]
    assert all("row" in config for config in configs)
    assert "summary:plateaued" in settings.pinned_columns
    assert any("plateaued" in summary for summary in summaries)
    ((table,), (gains,)) = map(keys_of, workspace.sections[0].panels)
    assert re.fullmatch(r"ablation/(.*/)?psnr", table) and gains == table.replace("psnr", "gains")
    assert workspace.sections[1].name.startswith("Curves")
    return workspace


@pytest.mark.slow
def test_an_offline_sweep_its_dashboard_and_the_one_command_that_sends_it(smoke, lab, log_in):
    usual = lab("dashboard", "--json").out
    command = smoke(*SWEEP, "wandb.mode=offline").err.rpartition("run: sepconv-lab ")[2]
    logged = read_wandb("runs")
    assert sorted(run["name"] for run in logged)[:3] == [
        "baseline, seed 0",
        "baseline, seed 1",
        "delayed_padding, seed 0",
    ]
    assert len({run["config"]["row"] for run in logged}) == 4
    parts = [[run[part] for run in logged] for part in ("history", "config", "summary")]
    for spec in (usual, lab("dashboard", "--json").out):
        assert assert_shows_only_what_is_there(spec, *parts).sections[2].name == "Pictures"

    server = log_in()
    assert len(command) < 60
    assert "Dashboard: " in lab(*shlex.split(command)).out
    assert len(server.runs) == 7
    assert set(server.runs) > {("sepconv-lab", run["id"]) for run in logged if run["job_type"] == "train"}
    assert all(run.steps_with("train/loss") in ([], [1, 2, 3, 4]) for run in server.runs.values())
    assert "pictures/prediction" in server.views["nw-sepconvlab-v"]


@pytest.mark.slow
def test_uploading_twice_makes_no_copies(smoke, lab, log_in):
    smoke(*SWEEP)
    lab("archive", "runs", "-o", "study.jsonl.xz")
    server = log_in()
    for source in ("study.jsonl.xz", "runs"):
        lab("upload", source, "--project", "mine")
        assert len(server.runs) == 7
        assert sorted(len(run.steps_with("synthetic/psnr")) for run in server.runs.values()) == [0, *[1] * 6]
    first, second = (request["variables"] for request in server.sent if "upsertView" in request["query"])
    assert (first.get("id"), second["id"], len(server.views)) == (None, "2", 1)

    runs = list(server.runs.values())
    configs = [json.loads(run.fields["config"]) for run in runs]
    shown = assert_shows_only_what_is_there(
        second["spec"], [run.history for run in runs], configs, [run.summary for run in runs]
    )
    assert "Pictures" not in [section.name for section in shown.sections]
    smoke(*SWEEP[1:], "-m", "wandb.mode=online", "wandb.project=mine", "table=ablation")
    assert len(server.runs) == 7


@pytest.mark.thorough
def test_the_published_table_goes_to_wandb_as_it_is_printed(lab):
    lab("upload", PUBLISHED)
    *runs, summary = read_wandb("wandb")
    assert len(runs) == 35
    table = wandb_table(summary, "ablation/psnr")
    assert [row["middlebury PSNR"] for row in table][:3] == [33.53, 33.45, 32.91]


def test_an_archive_holds_the_scores_and_no_local_path(smoke, lab, refused, tmp_path):
    for seed in range(3):
        save_clip(tmp_path / f"{'clips' if seed else 'test'}/{seed}.mkv", pan(seed, 5))
    smoke("data=videos", f"data.root={tmp_path}/clips", "benchmarks=[./test]", f"data_root={tmp_path}")
    (trained,) = run_folders("runs")
    smoke("task=evaluate", f"checkpoint={trained.absolute()}")
    lab("archive", "runs", "-o", "study.jsonl.xz")
    assert str(tmp_path.parent).encode() not in lzma.decompress(Path("study.jsonl.xz").read_bytes())
    assert sepconv_lab.results("study.jsonl.xz") == sepconv_lab.results("runs")
    assert "holds 1 other runs" in refused("archive", trained, "-o", "study.jsonl.xz")
    assert len(sepconv_lab.results("study.jsonl.xz")) == 2

    lab("upload", "study.jsonl.xz")
    assert not [key for run in read_wandb("wandb") for row in run["history"] for key in row if key.startswith("test/")]


def test_a_run_that_stays_on_the_plateau_says_so_everywhere(smoke, lab, at_step, monkeypatch):
    monkeypatch.setattr("sepconv_lab.training.health._FEWEST_STEPS", 3)
    monkeypatch.setattr("sepconv_lab.runs.status.BEAT_SECONDS", 0.01)
    at_step[6] = lambda _: 1 / 0
    with pytest.raises(ZeroDivisionError):
        smoke("trainer.max_steps=8", "wandb.mode=offline")
    (folder,) = run_folders("runs")
    assert (folder / "log.txt").read_text().count("At step 4 this model has still not learnt motion") == 1
    assert "plateaued" in lab("status").out
    (run,) = read_wandb("runs")
    assert run["summary"]["plateaued"] is True
    assert "plateaued" in run["tags"]
    assert [row["step"] for row in run["history"] if "validation/motion_gain" in row] == [2, 4]
    smoke("trainer.max_steps=8")
    curves = read_json(folder / "curves.json")
    assert curves["points"][-1]["validation/motion_gain"] == pytest.approx(curves["motion_gain"], abs=1e-4)


BLEND = "task=evaluate", "method=blend"


def summaries(server):
    return {key: run for key, run in server.runs.items() if run.fields["jobType"] == "summary"}


@pytest.mark.slow
def test_an_upload_that_the_server_refuses_is_no_success(smoke, lab, refused, log_in):
    smoke(*BLEND, "wandb.mode=offline")
    server = log_in()
    server.refuses_runs = True
    assert "W&B did not take runs/" in refused("upload", "runs")
    server.refuses_runs = False
    lab("upload", "runs")
    assert len(server.runs) == 2


@pytest.mark.thorough
def test_deleted_tables_come_back_every_time(smoke, lab, log_in):
    smoke(*BLEND)
    server = log_in()
    for _ in range(3):
        lab("upload", "runs")
        (key,) = summaries(server)
        server.deleted.add(key)
        del server.runs[key]


@pytest.mark.thorough
def test_two_studies_in_one_project_stay_apart(smoke, lab, log_in):
    for width in (2, 4):
        smoke(*SWEEP[:2], f"model.width={width}", f"run_root=w{width}")
    server = log_in()
    lab("upload", "w2")
    lab("upload", "w4")
    studies = [json.loads(run.fields["config"])["study"]["value"] for run in summaries(server).values()]
    assert ["w2k" in studies[0], "w4k" in studies[1]] == [True, True]
    sections = workspace_of(server.views["nw-sepconvlab-v"]).sections
    for study, section, run in zip(studies, sections, summaries(server).values(), strict=False):
        assert study in section.name and study in run.fields["displayName"]
        (key,) = keys_of(section.panels[0])
        assert [other for other in summaries(server).values() if key in other.summary] == [run]


@pytest.mark.slow
def test_wandbs_own_proxy_decides_whether_there_is_a_connection(smoke, log_in, monkeypatch):
    server = log_in()
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{unused.getsockname()[1]}")
        monkeypatch.setenv("WANDB_HTTP_PROXY", server.url)
        assert "offline" not in smoke(*BLEND, "wandb.mode=auto").err
    assert len(server.runs) == 1


@pytest.mark.slow
def test_an_upload_from_a_read_only_folder_names_the_true_one(smoke, lab, monkeypatch):
    smoke(*BLEND)
    access = os.access
    monkeypatch.setattr(os, "access", lambda path, mode, **named: path != Path() and access(path, mode, **named))
    named = re.search(r"files are in (\S+)\. ", lab("upload", "runs", "--offline").out)[1]
    assert len(read_wandb(named)) == 2 and not Path("wandb").exists()


@pytest.mark.thorough
def test_two_uploads_at_once_leave_one_log_of_each_run(smoke, monkeypatch):
    smoke(*BLEND)
    monkeypatch.delenv("WANDB_MODE")
    with ThreadPoolExecutor() as pool:
        assert [done.returncode for done in pool.map(lambda _: run_command("upload", "runs", "--offline"), "ab")] == [
            0,
            0,
        ]
    assert len(list(Path("wandb").glob("offline-run-*/*.wandb"))) == 2
