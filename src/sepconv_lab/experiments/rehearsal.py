"""One step of a training that has someone's own parts, so that a mistake shows at once, in one line."""

import tempfile
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.utilities import move_data_to_device

from sepconv_lab.errors import InputError
from sepconv_lab.experiments.plan import Plan
from sepconv_lab.experiments.train import build_module, lightning_objects, loading
from sepconv_lab.models.checkpoint import load_model, save_model
from sepconv_lab.training.batches import Curriculum
from sepconv_lab.user_code import explained

_ODD_FRAMES = (2, 1, 3, 37, 53)


def rehearse(plan: Plan, device: torch.device) -> None:
    assert plan.data is not None and plan.recipe is not None
    recipe, module = plan.recipe, build_module(plan).to(device)
    stream = Curriculum(module.model, plan.data, loading(plan.config), module.schedule.warm_up)
    with explained("data"):
        batch = move_data_to_device(stream.then[range(2)], device)
    with explained(
        ", ".join(part.where for part in (recipe.architecture, *recipe.techniques.values()) if part.files)
        or "architecture"
    ):
        attempt, truth = module.model.attempt_crops(batch)
        prediction = attempt.prediction
        module.model.one_sided(attempt)
        total = module.model.penalty(attempt.plan)
    with explained(recipe.loss.where):
        total = total + _scalar(module.loss(prediction, truth))
    for part, technique in zip(recipe.techniques.values(), module.all_techniques, strict=True):
        with explained(part.where):
            total = total + _scalar(technique.loss(attempt, truth), may_be_constant=True)
    with explained(recipe.architecture.where):
        total.backward()  # type: ignore[union-attr]
    optimizer: Any = module.configure_optimizers()["optimizer"]  # type: ignore[index,call-overload]
    with explained(recipe.optimizer.where):
        optimizer.step(lambda: total)
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        lightning_objects(recipe, Path(folder))
        with explained(f"{recipe.architecture.where}: after saving and loading, on frames of 53x37"):
            save_model(path := Path(folder, "model.ckpt"), module.model)
            load_model(path, **recipe.objects()).to(device)(*torch.rand(_ODD_FRAMES, device=device))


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
