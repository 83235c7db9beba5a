"""`sepconv-lab status` and `dry_run=true`."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest
from helpers import COMMAND, run_folders

from sepconv_lab import runs
from sepconv_lab.runs.status import SILENT_SECONDS


@pytest.fixture
def status(lab):
    return lambda *root: json.loads(lab("status", *root, "--json").out)


def brief(run):
    return run["state"], run["step"], run["steps"]


def test_each_way_of_ending(smoke, lab, status, at_step):
    at_step[4] = lambda _: sys.exit(9)
    smoke(status=9)
    assert list(map(brief, status())) == [("stopped", 3, 4)]
    lab("report", "runs")
    assert "unfinished" in next(Path("report").glob("*-curves.svg")).read_text()
    at_step[4] = lambda result: result | {"loss": result["loss"] * float("nan")}
    smoke(status=1)
    (failed,) = status()
    assert brief(failed) == ("failed", 3, 4) and "diverged" in failed["error"] and failed["validation_psnr"] > 10
    assert "diverged" in lab("status").out
    smoke()
    smoke("task=evaluate", "method=blend")
    assert list(map(brief, status())) == [("finished", 4, 4), ("finished", None, None)]
    assert status(run_folders("runs")[0]) == status()[:1] and not list(Path("runs").glob("*/status.json"))


def test_a_job_on_another_node_is_running_until_it_falls_silent(smoke, status, at_step):
    at_step[3] = lambda _: sys.exit(9)
    smoke(status=9)
    folder = runs.RunFolder(run_folders("runs")[0])
    runs.write(folder.status, {"state": "running", "host": "another node", "step": 3, "seconds_left": 7})
    assert [(*brief(each), each["seconds_left"]) for each in status()] == [("running", 3, 4, 7)]
    os.utime(folder.status, (time.time() - SILENT_SECONDS - 1,) * 2)
    assert [(*brief(each), each["killed"]) for each in status()] == [("stopped", 2, 4, True)]


@pytest.mark.slow
def test_a_killed_job_is_told_from_a_running_one_at_once(status):
    settings = "scale=smoke", "trainer.max_steps=100000", "checkpoint_every=20", "wandb.mode=disabled"
    with subprocess.Popen([*COMMAND, *settings], stderr=subprocess.DEVNULL) as job:
        try:
            while job.poll() is None and not (Path("runs").exists() and any(each["seconds_left"] for each in status())):
                time.sleep(0.3)
            (running,) = status()
        finally:
            job.kill()
    assert running["state"] == "running" and running["step"] > 0 and running["validation_psnr"] > 10
    assert [(each["state"], each["killed"]) for each in status()] == [("stopped", True)]


def test_status_is_quick_and_takes_old_runs_and_refuses_no_folder(refused):
    fixtures = Path(__file__).parents[1] / "fixtures/release2"
    code = "import sys; from sepconv_lab.__main__ import main; main(sys.argv[1:]); assert 'torch' not in sys.modules"
    found = json.loads(subprocess.check_output([sys.executable, "-c", code, "status", fixtures, "--json"]))
    assert {each["state"] for each in found} == {"finished", "stopped"}
    assert "no such folder" in refused("status", "nowhere")


@pytest.mark.slow
def test_a_preview_lists_each_jobs_state_and_writes_nothing(smoke, at_step):
    assert re.search(r"new +\d\d:\d\d +\d\.\d\d GB +\d\.\d MB", smoke("dry_run=true", "warm_up.steps=2").out)
    assert not Path("runs").exists()
    smoke()
    at_step[4] = lambda _: sys.exit(9)
    smoke("seed=1", status=9)
    before = {path: path.stat().st_mtime_ns for path in Path("runs").rglob("*") if ".locks" not in path.parts}
    lines = smoke("-m", "seed=0,1,2", "ensemble.size=1,2", "dry_run=true").out.splitlines()[2:8]
    states = ["finished", "to be scored", "stopped at step 3 of 4", "on an earlier job's model", "new", "earlier job's"]
    assert all(state in line for state, line in zip(states, lines, strict=True))
    assert all("GB" in line for line in lines[1:])
    assert before == {path: path.stat().st_mtime_ns for path in Path("runs").rglob("*") if ".locks" not in path.parts}
