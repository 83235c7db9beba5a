"""One step of a training that has unusual settings or someone's own components, so that a mistake shows at once."""

import os
import re
import tempfile
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.utilities import move_data_to_device

from sepconv_lab.checkpoints.model_files import load_model, save_model
from sepconv_lab.errors import InputError
from sepconv_lab.tasks.plan import Plan
from sepconv_lab.tasks.train import build_datamodule, build_lightning_objects, build_module
from sepconv_lab.user_code import explained

_ODD_FRAMES = (2, 1, 3, 37, 53)


def dry_run(plan: Plan, device: torch.device) -> None:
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
        attempt, truth = module(batch)
        prediction = attempt.prediction
        module.model.one_sided(attempt)
        total = module.model.penalty(attempt.plan)
    with explained(spec.loss.where):
        total = total + _scalar(module.loss(prediction, truth))
    for component, technique in zip(spec.techniques.values(), module.techniques, strict=True):
        with explained(component.where):
            total = total + _scalar(technique.loss(attempt, truth), may_be_constant=True)
    with explained(spec.architecture.where):
        total.backward()  # type: ignore[union-attr]
    optimizer: Any = module.configure_optimizers()["optimizer"]  # type: ignore[index,call-overload]
    with explained(spec.optimizer.where):
        optimizer.step(lambda: total)
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        build_lightning_objects(spec, Path(folder))
        with explained(f"{spec.architecture.where}: after saving and loading, on frames of 53x37"):
            save_model(path := Path(folder, "model.ckpt"), module.model)
            load_model(path, **spec.objects()).to(device)(*torch.rand(_ODD_FRAMES, device=device))


def _scalar(loss: object, may_be_constant: bool = False) -> "torch.Tensor | float":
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
