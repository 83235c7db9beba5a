"""`sepconv_lab.run` and `sepconv_lab.results`."""

import logging

import nbclient
import nbformat
import pytest
from helpers import EXAMPLES, read_json, run_folders

import sepconv_lab

SMOKE = "scale=smoke", "wandb.mode=disabled"


def test_run_returns_the_file_and_results_flattens_it(lab):
    handlers = logging.getLogger("sepconv_lab").handlers[:]
    found = sepconv_lab.run(*SMOKE, "ensemble.size=2")
    assert found == read_json(run_folders("runs")[0] / "ensembles/2-mean/results.json")
    assert logging.getLogger("sepconv_lab").handlers == handlers
    plain, of_two = sepconv_lab.results("runs")
    assert (plain["ensemble"], of_two["psnr"], of_two["model.width"]) == (
        1,
        found["benchmarks"]["synthetic"]["psnr"],
        2,
    )
    assert all(each is None or isinstance(each, str | int | float) for each in plain.values())


@pytest.mark.parametrize("overrides", [("seed=-1",), ("-m", "seed=0,-1"), (["seed=1"],)])
def test_a_mistake_raises(lab, overrides):
    with pytest.raises(sepconv_lab.InputError, match="seed"):
        sepconv_lab.run(*SMOKE, *overrides)


@pytest.mark.slow
def test_the_notebook(tmp_path):
    notebook = nbformat.read(EXAMPLES / "notebook.ipynb", 4)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    jobs, table = (notebook.cells[n].outputs[-1].data["text/plain"] for n in (5, 7))
    assert jobs == "4" and "kernel_norm" in table and "network" in table and len(run_folders(tmp_path / "runs")) == 4
