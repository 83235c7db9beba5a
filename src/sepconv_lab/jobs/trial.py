"""One step of a training that has unusual settings or someone's own components, so that a mistake shows at once."""

import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.utilities import move_data_to_device

from sepconv_lab.checkpoints.model_files import load_model, save_model
from sepconv_lab.config.plan import Plan
from sepconv_lab.train import build_datamodule, build_module, build_users_objects
from sepconv_lab.training.model_checks import check_forward_is_trained
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.tensor_files import read_tensors, write_tensors
from sepconv_lab.utils.user_code import explained

_ODD_FRAMES = (2, 1, 3, 37, 53)


def trial_step(plan: Plan, device: torch.device) -> None:
    before = torch.are_deterministic_algorithms_enabled(), torch.is_deterministic_algorithms_warn_only_enabled()
    if insists := plan.config.trainer.others.get("deterministic") is True:
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # As Lightning will.
    torch.use_deterministic_algorithms(insists)
    try:
        _step(plan, device)
    except InputError as error:
        if not (
            found := re.search(r"(\S+) does not have a deterministic implementation", f"{error} {error.__cause__}")
        ):
            raise
        raise InputError(
            f"trainer.deterministic=true: this model needs {found[1]}, which torch cannot make deterministic on "
            f"{device.type}. Leave the setting out, or use trainer.deterministic=warn"
        ) from error
    finally:
        torch.use_deterministic_algorithms(before[0], warn_only=before[1])


def _step(plan: Plan, device: torch.device) -> None:
    spec, module = plan.training, build_module(plan).to(device)
    stream = build_datamodule(plan).stream(module.model, plan.steps)
    with explained("data"):
        batch = move_data_to_device(stream.stages[-1].crops[range(2)], device)
    with explained(
        ", ".join(component.where for component in (spec.architecture, *spec.techniques.values()) if component.files)
        or "architecture"
    ):
        output = module(batch)
        check_forward_is_trained(module.model, batch)
        module.model.one_sided(output)
        total = _scalar(module.model.penalty(output.plan), may_be_constant=True)
    with explained(spec.loss.where):
        total = total + _scalar(module.loss(output.prediction, batch.target))
    for component, technique in zip(spec.techniques.values(), module.techniques, strict=True):
        with explained(component.where):
            total = total + _scalar(technique.loss(output, batch.target), may_be_constant=True)
    with explained(spec.architecture.where):
        total.backward()  # type: ignore[union-attr]
    with explained((spec.scheduler or spec.optimizer).where):
        made: Any = module.configure_optimizers()
    with explained(spec.optimizer.where):
        made["optimizer"].step(lambda: total)
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        build_users_objects([*spec.callbacks, *spec.loggers], Path(folder))
        if spec.scheduler:
            with explained(f"{spec.scheduler.where}: after a step, and saving its state"):
                module.lr_scheduler_step(scheduler := made["lr_scheduler"]["scheduler"], None)
                write_tensors(path := Path(folder, "state.ckpt"), {"state": scheduler.state_dict()})
                scheduler.load_state_dict(read_tensors(path)["state"])
        with explained(f"{spec.architecture.where}: after saving and loading, on frames of 53x37"):
            save_model(path := Path(folder, "model.ckpt"), module.model)
            load_model(path, **spec.objects()).to(device)(*torch.rand(_ODD_FRAMES, device=device))


def _scalar(loss: object, may_be_constant: bool = False) -> "torch.Tensor | float":
    if isinstance(loss, Mapping) and (loss or may_be_constant):
        return _scalar(sum(_scalar(each, True) for each in loss.values()), may_be_constant)
    if may_be_constant and isinstance(loss, int | float):
        return loss
    if not isinstance(loss, torch.Tensor) or loss.ndim:
        found = f"one of shape {tuple(loss.shape)}" if isinstance(loss, torch.Tensor) else f"a {type(loss).__name__}"
        raise InputError(f"a loss must return a tensor of one number, not {found}")
    if not (loss.requires_grad or may_be_constant):
        raise InputError("its result has no gradient")
    if not loss.isfinite():
        raise InputError(f"its first value is {loss.item()}")
    return loss
