"""A training's probe: a few numbers from each part of its code, which change when what that computes changes.

All seeds of a setting have the same probe, so a report can tell whether they were trained alike.
"""

import dataclasses
import functools
from typing import Any

import torch
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor

from sepconv_lab.config.devices import own_device
from sepconv_lab.config.parsing import with_values
from sepconv_lab.config.plan import Plan
from sepconv_lab.nn.batch import Batch
from sepconv_lab.nn.component import is_built_in
from sepconv_lab.ops.precision import tf32
from sepconv_lab.runs.probes import Probe
from sepconv_lab.train import build_datamodule, build_module
from sepconv_lab.training.module import SepConvModule
from sepconv_lab.training.stream import TrainingStream
from sepconv_lab.training.weights import MovingAverage

_NUMBERS = 4  # That stand for a tensor.
_SAMPLES = 24  # Of the last stage, which is the run's own data. Each earlier stage gives a batch.
_BATCH = 2
_GRADIENTS = 12
_NEGLIGIBLE_GRADIENT = 1e-7  # What is left where the true one is zero, as before a normalisation.
_SCHEDULE_POINTS = 200
_OPTIMISER_STEPS = 12


def take_probe(plan: Plan) -> Probe:
    """On a CPU, which every machine has, unless there is a GPU and the user's own code may need it."""
    device = torch.device("cpu")
    if plan.training.has_users_code and torch.cuda.is_available():
        device = own_device(plan.config.trainer)
    plan = dataclasses.replace(plan, config=with_values(plan.config, {"seed": 0, "backend": "auto", "compile": False}))
    with torch.random.fork_rng([]), torch.enable_grad(), tf32(False):
        module = build_module(plan)
        data = build_datamodule(plan)
        data.damage.warns = False
        stream = data.stream(module.model, plan.steps)
        weights = [weight for weight in module.parameters() if weight.requires_grad]

        parts = {"initial weights": _summary(torch.stack([weight.norm() for weight in weights]))}
        parts["sampling"] = _sampling(stream)
        parts["schedule"] = _schedule(module, plan)
        parts |= _optimiser(module, plan)
        _disturb(weights)
        batch = move_data_to_device(stream.stages[-1].crops[range(_BATCH)], device)
        parts |= _step(module.to(device), batch)
    return {name: [float(f"{number:.5g}") for number in part.nan_to_num().tolist()] for name, part in parts.items()}


def _noise(*shape: int, seed: int = 0) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def _summary(values: Tensor) -> Tensor:
    """Random projections, each of which depends on every value and on its place."""
    values = values.detach().cpu().flatten().double()
    return _directions(len(values)) @ values


@functools.lru_cache(maxsize=1)
def _directions(length: int) -> Tensor:
    return _noise(_NUMBERS, length).double()


def _sampling(stream: TrainingStream) -> Tensor:
    values = []
    for stage in stream.stages:
        count = _SAMPLES if stage is stream.stages[-1] else _BATCH
        for first in range(0, count, _BATCH):
            batch = stage.crops[range(first, first + _BATCH)]
            for frames in (batch.frame0, batch.target, batch.frame1):
                values.append(_summary(frames - 0.5))
            values.append(torch.as_tensor(batch.t).double().flatten())
    return _summary(torch.cat(values))


def _schedule(module: SepConvModule, plan: Plan) -> Tensor:
    """All that depends on the step."""
    spread = torch.linspace(0, plan.steps - 1, _SCHEDULE_POINTS).round().long().tolist()
    values = []
    for step in [*range(min(plan.steps, 10)), *spread]:
        values += [module.schedule.factor(step), float(module.curriculum.is_one_sided(step))]
        if plan.config.ema:
            values.append(MovingAverage(plan.config.ema).decay_at(step))
    return _summary(torch.tensor(values))


def _optimiser(module: SepConvModule, plan: Plan) -> dict[str, Tensor]:
    """On weights of its own: a real network's are so ill-conditioned that SOAP and AdaMax would amplify rounding."""
    made: Any = module.configure_optimizers()
    group = made["optimizer"].param_groups[0]
    settings = [group.get(name) or 0.0 for name in ("lr", "weight_decay", "eps")] + list(group.get("betas", ()))
    numbers = [number for number in settings if isinstance(number, int | float)]
    parts = {"optimiser settings": torch.tensor(numbers, dtype=torch.float64).add(1e-12).log()}
    if not is_built_in(plan.training.optimizer.target):
        return parts

    weights = [_noise(4, 4, 1, 1), _noise(4)]
    places = []
    optimizer = module.make_optimizer([weight.requires_grad_() for weight in weights], lr=0.01)
    for step in range(_OPTIMISER_STEPS):
        for weight in weights:
            weight.grad = _noise(*weight.shape, seed=1 + step)
        optimizer.step()
        places.append(torch.cat([weight.detach().flatten() for weight in weights]))
    # From after the first step, in which SOAP divides rounding errors by their own size.
    return parts | {"optimiser": _summary(places[-1] - places[0])}


@torch.no_grad()
def _disturb(weights: list[torch.nn.Parameter]) -> None:
    """A new network's last layers are nearly zero, and would hide all the others."""
    for seed, weight in enumerate(weights):
        inputs = weight[0].numel() if weight.ndim > 1 else 25
        noise = _noise(weight.numel(), seed=seed).view(weight.shape)
        weight.add_(noise.to(weight), alpha=0.1 * inputs**-0.5)


def _step(module: SepConvModule, batch: Batch) -> dict[str, Tensor]:
    module.logs_each_step = False
    losses = []
    if module.curriculum.steps:
        losses.append(module.training_step(batch)["loss"].detach())
        module.curriculum = dataclasses.replace(module.curriculum, steps=0)
    loss = module.training_step(batch)["loss"]
    loss.backward()
    losses.append(loss.detach())

    with torch.no_grad():
        beyond_blending = module(batch).prediction - (batch.frame0 + batch.frame1) / 2
    return {
        "prediction": _summary(beyond_blending),
        "loss": torch.stack(losses),
        "gradients": _gradients(module),
    }


def _gradients(module: SepConvModule) -> Tensor:
    """The direction and size of a few weights' gradients, the first and the last among them. Each counts alike."""
    gradients = [weight.grad for weight in module.parameters() if weight.grad is not None and weight.numel() > 1]
    chosen = torch.linspace(0, len(gradients) - 1, min(_GRADIENTS, len(gradients))).round().long().tolist()
    values = [torch.zeros(0)]
    for gradient in (gradients[index].cpu() for index in chosen):
        size = gradient.norm() + _NEGLIGIBLE_GRADIENT
        values += [_summary(gradient / size)[:2], size.log10()[None] / 4]
    return torch.cat(values)
