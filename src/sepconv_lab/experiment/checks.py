"""What the schema cannot check alone, because it needs the machine or several keys. All come before any work."""

import inspect

from sepconv_lab.config.messages import unknown_key
from sepconv_lab.config.schema import Config, Trainer
from sepconv_lab.evaluation.submission import find_hidden_scenes
from sepconv_lab.experiment.devices import devices_per_node, own_device, passes_per_batch
from sepconv_lab.ops.separable.backends import choose_backend
from sepconv_lab.runs.labels import table_kinds
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.limits import MAX_PASS_PIXELS, MAX_VALIDATION_PIXELS


def check_job(config: Config, on_this_machine: bool) -> None:
    if on_this_machine and config.backend != "auto":
        choose_backend(config.backend, own_device(config.trainer).type)
    if config.run_root.exists() and not config.run_root.is_dir():
        raise InputError(f"run_root is not a folder: {config.run_root}")
    if config.table is not None and config.table not in table_kinds():
        raise InputError(f"table={config.table}: choose from {', '.join(table_kinds())}")
    if config.save_predictions == "middlebury":
        find_hidden_scenes(config.data_root)


def check_training(config: Config, on_this_machine: bool) -> None:
    if config.trainer.others:
        _check_lightnings_arguments(config.trainer)
    if on_this_machine:
        _check_devices(config.trainer)

    passes = passes_per_batch(config.trainer)
    _check_batch(config.batch_size, config.crop, passes)
    for stage in config.crop_schedule:
        _check_batch(stage.batch_size, stage.crop, passes)
    if config.validation_crops * config.crop**2 > MAX_VALIDATION_PIXELS:
        raise InputError(
            f"validation_crops={config.validation_crops} of crop={config.crop} is past the limit of "
            f"{MAX_VALIDATION_PIXELS:,} pixels: use at most {MAX_VALIDATION_PIXELS // config.crop**2:,}"
        )


def _check_lightnings_arguments(trainer: Trainer) -> None:
    import pytorch_lightning as pl  # Late, since it takes seconds.

    from sepconv_lab.training.trainer import make_trainer

    known = inspect.signature(pl.Trainer).parameters
    for name in trainer.others:
        if name not in known:
            raise InputError(unknown_key(f"trainer.{name}"))
    plain = {name: value for name, value in trainer.others.items() if name not in ("callbacks", "logger")}
    make_trainer(plain, accelerator="cpu")


def _check_devices(trainer: Trainer) -> None:
    for local_rank in range(devices_per_node(trainer)):
        device = own_device(trainer, local_rank)
        if device.type == "mps" and local_rank > 0:
            raise InputError("a Mac has one GPU: use trainer.devices=1, or trainer.accelerator=cpu")


def _check_batch(size: int, crop: int, passes: int) -> None:
    if size % passes:
        raise InputError(f"batch_size={size} does not divide among {passes} devices or accumulated steps")
    if size // passes * crop**2 > MAX_PASS_PIXELS:
        raise InputError(
            f"batch_size={size} of crop={crop} is past the limit of {MAX_PASS_PIXELS:,} pixels in one pass: "
            "lower either, or raise trainer.accumulate_grad_batches"
        )
