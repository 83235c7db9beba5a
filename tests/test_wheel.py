import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

COMPOSE_EVERYTHING = """
import contextlib, io, sys
import sepconv_lab
from sepconv_lab.__main__ import main
assert sepconv_lab.__file__.startswith(sys.argv[1]), sepconv_lab.__file__
for override in sys.argv[2:]:
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main([override, "--cfg", "job"]) == 0 and "techniques" in out.getvalue(), override
assert main(["-m", "scale=smoke", "wandb.mode=disabled"]) == 0
assert sepconv_lab.load().takes_time
"""


@pytest.mark.slow
def test_the_wheel_works_from_an_empty_folder(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT], check=True, capture_output=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site := tmp_path / "site")
    (empty := tmp_path / "empty").mkdir()
    options = [*ROOT.glob("conf/*/*.yaml"), *ROOT.glob("sweeps/*.yaml")]
    overrides = [
        f"{'' if path.parent.name in ('scale', 'data', 'method', 'estimator') else '+'}{path.parent.name}={path.stem}"
        for path in options
    ]
    done = subprocess.run(
        [sys.executable, "-c", COMPOSE_EVERYTHING, site, *overrides],
        cwd=empty,
        env=os.environ | {"PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert len(list(empty.glob("runs/sweeps/*/report.html"))) == 1
