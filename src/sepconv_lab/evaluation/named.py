"""A method by the name that people give on a command line."""

from pathlib import Path

import torch

from sepconv_lab.checkpoints.model_files import load_model
from sepconv_lab.inference.baselines import BASELINES
from sepconv_lab.inference.ensemble import Method
from sepconv_lab.motion.flow import Flow


def open_named(name: str, device: torch.device | str = "cpu", backend: str = "auto") -> Method:
    plain: dict[str, Method] = {**BASELINES, "flow": Flow()}
    if name in plain and not Path(name).exists():
        return plain[name]
    return load_model(name, backend).to(device)
