"""`from_run=`."""

import pytest
from helpers import make_ucf101, read_json, run_folders


def test_a_run_is_continued_or_varied_from_anywhere(smoke, lab, refused, own, at_step, monkeypatch, tmp_path):
    make_ucf101(tmp_path / "data", 1)
    at_step[4] = lambda _: 1 / 0
    with pytest.raises(ZeroDivisionError):
        smoke("+ablation=contextual", "loss=pseudo_huber", "data=staged", "benchmarks=[data/ucf101]", own())
    (folder,) = run_folders(tmp_path / "runs")
    saved = f"from_run={folder}", f"code_path={tmp_path}/mine"
    (elsewhere := tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(elsewhere)
    assert "Continuing from step 3" in lab(*saved).err
    assert "Already trained" in lab(*saved).err
    assert "use from_run=" in refused("--config-dir", folder, "--config-name", "config")
    lab(*saved, "trainer.max_steps=1")
    assert sorted(read_json(each / "run.json")["identity"]["steps"] for each in run_folders(folder.parent)) == [1, 4]
    assert "cannot be chosen again" in refused(*saved, "scale=small")
    own({"pseudo_huber.py": "def pseudo_huber(a, b, epsilon): return (a - b).abs().mean()"})
    assert "pseudo_huber.py) changed" in refused(*saved)
    assert not list(elsewhere.iterdir())
