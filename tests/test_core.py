"""The operator and the paper's model, in an environment that has nothing but torch, numpy and what torch needs."""

import importlib.metadata
import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import FIXTURES

from sepconv_lab import SepConv, save

PROGRAM = """
import importlib.util, sys, torch, sepconv_lab
from sepconv_lab.ops import sepconv

assert not any(map(importlib.util.find_spec, ["llvmlite", "tqdm", "yaml", "PIL", "annotated_types"]))
operands = torch.rand(1, 3, 6, 6), torch.rand(1, 3, 4, 4), torch.rand(1, 3, 4, 4)
torch.testing.assert_close(sepconv(*operands), sepconv(*operands, backend="reference"))
frames = torch.rand(2, 1, 3, 300, 260)
sepconv_lab.SepConv(width=16, kernel_size=5, improved=True)(*frames[..., :64, :64]).sum().backward()
for path in sys.argv[1:]:
    assert sepconv_lab.load(path)(*frames).isfinite().all()
"""


@pytest.mark.integration
def test_the_core_needs_only_torch_and_numpy(tmp_path):
    (site := tmp_path / "site").mkdir()
    wanted = ["torch", "numpy", "sympy", "mpmath", "typing_extensions", "filelock", "fsspec", "networkx", "jinja2"]
    for distribution in map(importlib.metadata.distribution, [*wanted, "markupsafe"]):
        for top in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
            (site / top).symlink_to(distribution.locate_file(top))
    of_2017 = tmp_path / "of_2017.ckpt"
    save(SepConv(width=2, kernel_size=5), of_2017)
    files = [of_2017, FIXTURES / "format2/model.ckpt", next(FIXTURES.glob("release4/finished/*"))]
    paths = os.pathsep.join([str(Path(__file__).parents[1] / "src"), str(site)])
    subprocess.run([sys.executable, "-S", "-c", PROGRAM, *files], env=os.environ | {"PYTHONPATH": paths}, check=True)
