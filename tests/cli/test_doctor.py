from pathlib import Path

import pytest
from helpers import make_ucf101

from sepconv_lab.cli.doctor import computing
from sepconv_lab.ops.separable import portable


@pytest.mark.slow
def test_a_sound_machine_passes_and_the_output_is_fit_to_paste(lab, tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    monkeypatch.setenv("WANDB_API_KEY", "a" * 40)
    out = lab("doctor", "--data-root", make_ucf101(tmp_path / "data", 2)).out
    for text in (
        "pytorch-lightning",
        "portable",
        "of float64",
        "took two steps",
        "h264",
        "2 of 379 test samples",
        "will work",
    ):
        assert text in out
    assert "PROBLEM" not in out
    assert "a" * 40 not in out and str(tmp_path) not in out
    lines = out.splitlines()
    assert all("->" in lines[index + 1] for index, line in enumerate(lines) if line.startswith("  note"))
    assert [path.name for path in tmp_path.iterdir()] == ["data"]


def test_each_problem_has_a_remedy_and_stops_no_other_check(lab, monkeypatch):
    def broken(_):
        raise ImportError("No module named 'pytorch_lightning'")

    real = portable.window_gradient
    monkeypatch.setattr(portable, "window_gradient", lambda *arguments: real(*arguments) * 1.001)
    monkeypatch.setattr(computing, "_TAPS", 5)
    monkeypatch.setattr(computing, "training", broken)
    done = lab("doctor", "--device", "cpu", status=1)
    assert "PROBLEM  portable          is wrong by 1e-03" in done.out
    assert "-> install sepconv-lab again" in done.out
    assert "ok       built-in model" in done.out
    assert done.err.endswith("2 problems would stop training or interpolate: see above\n")
