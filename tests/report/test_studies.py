"""studies/run.py publishes a run with all of its study's benchmarks."""

import runpy
from collections import defaultdict
from pathlib import Path

import pytest
from fake_runs import fake_run
from omegaconf import OmegaConf

STUDIES = Path(__file__).parents[2] / "studies"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(STUDIES)
    return runpy.run_path(str(STUDIES / "run.py"))


def test_a_run_that_lacks_a_benchmark_is_not_done(script, tmp_path):
    (folders := tmp_path / "folders").mkdir()
    fake_run(folders, [], 0, 30.0)
    script["add_runs"]("mine", folders, tmp_path)
    both, one = "benchmarks=[middlebury,ucf101]", "benchmarks=[middlebury]"

    def is_published(*job):
        return script["is_published"](script["Job"]("mine", *job), tmp_path)

    assert is_published("baseline", 0, [both, "scale=quick", one])
    assert not is_published("baseline", 0, [both])
    assert not is_published("baseline", 1, [one])
    assert not is_published("network", 0, [one])


def test_every_published_row_has_all_of_its_studys_benchmarks(script):
    plan, found = OmegaConf.load(STUDIES / "studies.yaml"), defaultdict(set)
    for line in script["score_rows"]():
        if line["study"] in plan.studies:
            found[line["study"], line["row"], line["seed"]].add(line["benchmark"])
    wanted = {name: script["benchmarks_in"]([*plan.shared, *each.overrides]) for name, each in plan.studies.items()}
    assert found
    assert [key for key, benchmarks in found.items() if benchmarks != set(wanted[key[0]])] == []
