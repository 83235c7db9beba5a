"""What a run records about the software and hardware that made it."""

import contextlib
import json
import os
import platform
import subprocess
from contextvars import ContextVar
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

from sepconv_lab.inference.devices import processor_name
from sepconv_lab.utils.user_code import was_saved_since_import
from sepconv_lab.utils.version import VERSION

IS_CALLED_FROM_PYTHON = ContextVar("is_called_from_python", default=False)

_PACKAGE = Path(__file__).resolve().parents[1]
_LIBRARIES = (
    "torch",
    "pytorch-lightning",
    "hydra-core",
    "triton",
    "llvmlite",
    "wandb",
    "torchmetrics",
    "av",
    "numpy",
    "pillow",
)


def environment(device: torch.device, processes: int = 1) -> dict[str, Any]:
    versions = {"python": platform.python_version(), "sepconv-lab": VERSION}
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    versions["torch"] = str(torch.__version__)  # With its build, such as +cu130, which PyPI's metadata leaves out.
    hardware = {
        "system": platform.platform(),
        "cpu": processor_name(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
        "processes": processes,
    }
    return {"versions": versions, "git_commit": git_commit(), "hardware": hardware}


def edited_package_file() -> Path | None:
    """One that was saved after this process imported the package, and may so differ from the code that is running."""
    return next(filter(was_saved_since_import, _PACKAGE.rglob("*.py")), None)


def git_commit() -> str | None:
    """Of this package's checkout or git URL, never of whatever repository the user happens to be in."""
    checkout = Path(__file__).resolve().parents[3]
    with contextlib.suppress(OSError, subprocess.SubprocessError, metadata.PackageNotFoundError):
        if (checkout / ".git").exists() and (checkout / "conf").is_dir():
            command = ["git", "-C", str(checkout), "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
            return subprocess.run(command, capture_output=True, text=True, check=True, timeout=10).stdout.strip()
        origin = json.loads(metadata.distribution("sepconv-lab").read_text("direct_url.json") or "{}")
        return origin.get("vcs_info", {}).get("commit_id")
    return None
