"""Each of these fails when a release of Hydra changes something that config/hydra_internals.py relies on."""

from hydra._internal import utils

from sepconv_lab import sweep
from sepconv_lab.config import hydra_internals


def test_hydra_builds_its_parser_from_the_class_that_we_replace():
    hydra_internals.patch_hydra()
    assert isinstance(utils.get_args_parser(), hydra_internals._HydraParser)


def test_hydra_reads_files_through_our_source(lab, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/a.yaml").write_bytes("# @package _global_\nseed: 7".encode("utf-16"))
    out = lab("-m", "+mine=a", "+sweeps=ablation", "--config-dir=.", "--cfg", "job").out
    assert {"seed: 7", "table: ablation"} <= set(out.splitlines())


def test_the_jobs_that_we_check_are_those_that_hydra_runs(lab, monkeypatch):
    from hydra.core.hydra_config import HydraConfig

    from sepconv_lab import program

    checked, ran = [], []
    monkeypatch.setattr(sweep, "grid_jobs", lambda config: checked.extend(hydra_internals.grid_jobs(config)) or checked)
    monkeypatch.setattr(program, "run_job", lambda _: ran.append(list(HydraConfig.get().overrides.task)))
    lab("-m", "+sweeps=ablation", "+ablation=baseline,network", "seed=range(2)", "scale=smoke", status=1)  # No run.
    assert (len(ran), ran) == (4, checked)
