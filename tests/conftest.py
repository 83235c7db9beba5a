import os
import tempfile
from pathlib import Path

import pytest
import torch

# Set before anything imports Triton or W&B, and inherited by the commands that tests start.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"  # The workers already fill the cores.
    torch.set_num_threads(1)


@pytest.fixture(scope="session", autouse=True)
def private_cache():
    with tempfile.TemporaryDirectory() as folder:
        os.environ["SEPCONV_LAB_CACHE"] = folder
        for name in ("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
            os.environ[name] = str(Path(folder, "wandb"))
        yield Path(folder)


@pytest.fixture(autouse=True)
def same_start():
    torch.manual_seed(0)
    torch.backends.cuda.matmul.fp32_precision = "ieee"


@pytest.fixture(scope="session")
def real_data():
    root = Path(os.environ.get("SEPCONV_LAB_DATA", "absent"))
    if not (root / "middlebury").is_dir():
        pytest.skip("set SEPCONV_LAB_DATA to a folder with the real benchmarks")
    return root.resolve()
