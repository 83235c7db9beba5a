"""What `SepConvModule` refuses to train."""

import contextlib
from collections.abc import Iterator

import torch
from torch import nn

from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.batch import Batch
from sepconv_lab.nn.technique import Technique
from sepconv_lab.utils.errors import InputError

_ROUNDING = 1e-4  # In the mean over a frame.


def check_trainable(model: Architecture) -> None:
    if not isinstance(model, Architecture):
        raise InputError(f"SepConvModule takes a sepconv_lab.Architecture, not a {type(model).__name__}")
    if not any(weight.requires_grad for weight in model.parameters()):
        raise InputError("the model has no weights to train: one from sepconv_lab.load needs model.requires_grad_()")


def check_can_be_added(technique: Technique, model: Architecture) -> None:
    """To a model that is built already."""
    architecture = type(model)
    technique.check_applies(architecture)
    technique.check_hooks_are_called(architecture)
    if technique.adapt(architecture, model.settings) != (architecture, model.settings):
        raise InputError(f"{technique.name} changes how a model is built: for `network`, use SepConv(improved=True)")


def check_forward_is_trained(model: Architecture, batch: Batch) -> None:
    """A loss needs more than the frame that `forward` returns, so a change to that alone would only be scored."""
    frame0 = batch.frame0[:1]
    frame1 = batch.frame1[:1]
    with evaluating(model, frame0.device):
        trained = model.forward_batch(Batch(frame0, frame1)).prediction
    with evaluating(model, frame0.device):
        scored = model(frame0, frame1)
    if scored.shape != trained.shape or (scored - trained).abs().mean() > _ROUNDING:
        raise InputError(
            f"{type(model).__name__}.forward has been changed, which would be scored and never trained: "
            "make the change in analyse, synthesise or a technique's finish"
        )


@contextlib.contextmanager
def evaluating(module: nn.Module, device: torch.device) -> Iterator[None]:
    """Afterwards the training's random numbers, and each layer's mode, are as they were."""
    modes = {layer: layer.training for layer in module.modules()}
    gpus = [device] if device.type == "cuda" and torch.cuda.is_initialized() else []
    try:
        with torch.no_grad(), torch.random.fork_rng(gpus):
            module.eval()
            yield
    finally:
        for layer, mode in modes.items():
            layer.training = mode
