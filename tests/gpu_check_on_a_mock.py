"""`benchmarks/gpu_check.py`, and each process that it starts, on a mock GPU."""

import os
import sys
from pathlib import Path

os.environ["TRITON_INTERPRET"] = "1"
sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))

import gpu_check
import pytest
from mock_gpu import mock_gpus, skip_the_motion_probe

if __name__ == "__main__":
    with pytest.MonkeyPatch.context() as patch, mock_gpus(patch, count=1):
        if "training" in sys.argv:
            skip_the_motion_probe(patch)
        if "--in" in sys.argv and sys.argv[1] == os.environ.get("CRASHES"):
            os._exit(11)
        if os.environ.get("NO_KERNELS"):
            patch.setattr("sepconv_lab.ops.triton_common.launch", None)
        sys.exit(gpu_check.main())
