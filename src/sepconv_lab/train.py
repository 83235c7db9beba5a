"""Builds a model, a module, a data module and a Trainer from an experiment, and fits."""

import functools
import logging
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch

from sepconv_lab.architectures.sepconv import SepConv
from sepconv_lab.checkpoints.model_files import load_model, read_model, save_model
from sepconv_lab.data import trained_on
from sepconv_lab.evaluation.scoring import Scorer
from sepconv_lab.experiment.components import ComponentSpec
from sepconv_lab.experiment.definition import Experiment
from sepconv_lab.experiment.devices import devices_per_node, passes_per_batch
from sepconv_lab.experiment.training import STEP_COUNTS
from sepconv_lab.inference.devices import flush_denormals, inference
from sepconv_lab.inference.ensemble import Ensemble
from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.compiling import Compiler
from sepconv_lab.nn.technique import Technique, assemble
from sepconv_lab.ops.precision import tf32
from sepconv_lab.runs.folder import RunFolder
from sepconv_lab.runs.provenance import IS_CALLED_FROM_PYTHON
from sepconv_lab.runs.status import Heartbeat
from sepconv_lab.runs.tracking.tracker import Tracker
from sepconv_lab.training import finishing
from sepconv_lab.training.curves import Curves
from sepconv_lab.training.datamodule import TripletDataModule
from sepconv_lab.training.draws import SeedEachPass
from sepconv_lab.training.freezing import freeze
from sepconv_lab.training.graphed import GraphedStep
from sepconv_lab.training.health import HealthWatch
from sepconv_lab.training.logger import RunLogger
from sepconv_lab.training.module import SepConvModule
from sepconv_lab.training.resume import Checkpointer, check_finite, latest_checkpoint
from sepconv_lab.training.settings import Schedule
from sepconv_lab.training.trainer import LIGHTNING_PRECISIONS, make_trainer, quietly
from sepconv_lab.training.upkeep import note_batch_norm, record_damage
from sepconv_lab.training.watching import Benchmarks, Pictures, Speed, StepBar
from sepconv_lab.training.weights import KeepBest, MovingAverage
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.processes import ProcessGroup
from sepconv_lab.utils.source import package_edits
from sepconv_lab.utils.state_dicts import mismatch

logger = logging.getLogger(__name__)


def train(
    experiment: Experiment, folder: RunFolder, processes: ProcessGroup, tracker: Tracker, heartbeat: Heartbeat
) -> None:
    """Fits from the last checkpoint, if there is one, and leaves the finished model in the run's folder."""
    config = experiment.config
    module = build_module(experiment)
    speed_up(module, experiment, processes.device, processes.size)
    data = build_datamodule(experiment)
    data.damage.folder = folder.damaged

    run_logger = RunLogger(tracker)
    users_loggers = build_users_objects(experiment.training.loggers, folder.path)
    users_callbacks = build_users_objects(experiment.training.callbacks, folder.path)
    module.logs_each_step = bool(users_loggers or users_callbacks)

    curves = Curves(run_logger)
    checkpointer = Checkpointer(folder.checkpoints, config.checkpoint_every)
    best = KeepBest()
    average = MovingAverage(config.ema) if config.ema else None
    # What adds to a point of the curves comes before `curves`. What looks at a validation's weights comes before
    # `average`, which swaps them out again.
    callbacks: list[pl.Callback] = [SeedEachPass(config.seed), Speed(run_logger, heartbeat, data)]
    callbacks.append(HealthWatch(experiment.curriculum.steps, experiment.steps, run_logger, heartbeat))
    if tracker.is_on and data.data.validation and (data.data.is_public or config.wandb.log_private):
        callbacks.append(Pictures(tracker, data.data.validation))
    if config.keep_best:
        callbacks.append(best)
    callbacks += [curves, checkpointer, *users_callbacks]
    if average:
        callbacks.append(average)
    if config.benchmark_every and experiment.benchmarks:
        score = functools.partial(_score_during_training, experiment, processes.device)
        callbacks.append(Benchmarks(score, config.benchmark_every, run_logger, average))
    if config.trainer.others.get("enable_progress_bar", True):
        callbacks.append(StepBar(run_logger))
    loggers = [run_logger, *users_loggers]
    trainer = build_trainer(experiment, processes, callbacks=callbacks, logger=loggers, default_root_dir=folder.path)

    parameters = sum(weight.numel() for weight in module.model.parameters())
    logger.info("Training %s parameters on %s", f"{parameters:,}", data.data.summary)
    checkpoint = None
    if processes.is_rank_zero:
        _note_training_frames(experiment, folder)
        note_batch_norm(folder, module.model, passes_per_batch(config.trainer))
        checkpoint = latest_checkpoint(folder.checkpoints)
    checkpoint = processes.broadcast(checkpoint)

    try:
        with quietly(), tf32(experiment.precision != "float32"), flush_denormals():
            if config.init and not checkpoint and experiment.validation_set:  # What the fine-tuning starts from.
                tracker.follow([])
                trainer.validate(module, data, verbose=False)
            trainer.fit(module, data, ckpt_path=checkpoint, weights_only=True)
            checkpointer.stop_if_out_of_time(trainer)
            check_finite(module, trainer.global_step)
            if experiment.validation_set and not run_logger.has_validated(trainer.global_step):  # Searches rank by it.
                trainer.validate(module, data, verbose=False)
    except BaseException as error:
        checkpointer.save_after(error, trainer)
        raise
    finally:
        checkpointer.signals.restore()
        if processes.is_rank_zero:
            record_damage(folder)

    heartbeat.update(seconds_left=None)
    if trainer.global_step < experiment.steps:
        logger.info("A callback ended training at step %d", trainer.global_step)
    if average:
        average.swap(module)
    best_point = best.restore(module.model)
    if processes.is_rank_zero:
        finishing.save_finished(
            folder, module.model.to(processes.device), curves, best_point, experiment.validation_set
        )


def _note_training_frames(experiment: Experiment, folder: RunFolder) -> None:
    """Keeps their signatures, with those of an earlier attempt and of the run that this one starts from."""
    assert experiment.data is not None
    parts = [experiment.data.frames_seen(), trained_on.of_checkpoint(folder.model)]
    if experiment.training.init:
        parts.append(trained_on.of_checkpoint(experiment.training.init))
    frames = trained_on.joined(parts)
    if len(frames.signatures):
        trained_on.save(folder.path / trained_on.FILE, frames)


def build_module(experiment: Experiment) -> SepConvModule:
    spec = experiment.training
    torch.manual_seed(experiment.config.seed)
    techniques = spec.build_techniques()
    loss = spec.loss.callable()
    model = build_model(experiment, techniques)

    settings = experiment.config.optimizer
    schedule = Schedule(
        lr=settings.lr,
        steps=experiment.steps,
        warmup_steps=settings.warmup_steps,
        halve_at=settings.halve_at,
        decay_share=settings.decay_share,
        halve_by=settings.halve_by,
        cosine=settings.schedule == "cosine",
        min_lr=settings.min_lr or 0.0,
    )
    scheduler = None
    if spec.scheduler:
        step_counts = {name: experiment.steps for name in STEP_COUNTS if name in spec.scheduler.offered}
        scheduler = functools.partial(spec.scheduler.build, **step_counts)
    return SepConvModule(model, techniques, loss, spec.optimizer.build, schedule, experiment.curriculum, scheduler)


def speed_up(module: SepConvModule, experiment: Experiment, device: torch.device, processes: int) -> None:
    """Compiles the network and replays steps as a CUDA graph, as far as the config asks for either."""
    config = experiment.config
    on_cuda = device.type == "cuda"
    if config.compile is True or (config.compile == "auto" and on_cuda and type(module.model) is SepConv):
        module.model.compile_network(Compiler(insist=config.compile is True))

    obstacle = None
    if not on_cuda:
        obstacle = f"this training is on {device.type}"
    elif processes > 1:
        obstacle = "several processes take eager steps"
    elif experiment.precision == "float16":
        obstacle = "float16 scales its loss from step to step: use bfloat16"
    if config.cuda_graph is True and obstacle:
        raise InputError(f"cuda_graph=true: {obstacle}")
    if config.cuda_graph is True or (config.cuda_graph == "auto" and not obstacle and _is_all_as_released(experiment)):
        module.graphed_step = GraphedStep(insist=config.cuda_graph is True)


def _is_all_as_released(experiment: Experiment) -> bool:
    """Only such code is known to decide nothing in Python that a graph would freeze. A caller may have patched it."""
    is_users = experiment.training.has_users_code or "callbacks" in experiment.identity["trainer"]
    return not (is_users or package_edits() or IS_CALLED_FROM_PYTHON.get())


def build_model(experiment: Experiment, techniques: list[Technique]) -> Architecture:
    config = experiment.config
    architecture = experiment.training.architecture
    settings = architecture.arguments()
    torch.manual_seed(config.seed)  # Here, so that rows start alike whatever their techniques have drawn.
    with architecture.explained():
        model = assemble(architecture.target, settings, techniques, config.backend)

    if experiment.training.init:
        _load_initial_weights(model, experiment.training.init, experiment.training.objects())
    else:
        model.load_pretrained_parts()
    freeze(model, config.freeze)
    return model


def _load_initial_weights(model: Architecture, path: Path, objects: dict[str, Any]) -> None:
    fresh = model.state_dict()
    # A technique that the checkpoint did not have keeps its new weights.
    weights = {key: weight for key, weight in fresh.items() if key.startswith("techniques.")}
    stored, stored_weights = read_model(path, objects)
    weights |= stored_weights
    model.only_midpoints = stored.only_midpoints
    problem = mismatch(weights, fresh)
    if problem:
        raise InputError(f"init={path} does not fit the network that these techniques make: {problem}")
    model.load_state_dict(weights)


def build_datamodule(experiment: Experiment) -> TripletDataModule:
    config = experiment.config
    augmentation = experiment.training.augmentation
    return TripletDataModule(
        experiment.data,
        config.crop,
        config.batch_size,
        config.seed,
        sampling=config.sampling,
        curriculum=experiment.curriculum,
        crop_schedule=config.crop_schedule,
        validation_crops=config.validation_crops,
        validation_frames=config.validation_frames,
        steps_per_epoch=experiment.steps,  # A run counts in steps, as one long epoch.
        workers=config.workers,
        overfit_batches=config.trainer.overfit_batches,
        augmentation=augmentation.callable() if augmentation else None,
    )


def build_trainer(experiment: Experiment, processes: ProcessGroup, **ours: Any) -> pl.Trainer:
    settings = experiment.config.trainer
    arguments = settings.model_dump(exclude={"max_epochs", "overfit_batches", "callbacks", "logger"})
    on_cuda = processes.device.type == "cuda"
    if on_cuda and processes.size == 1:
        arguments["devices"] = [processes.device.index]
    elif not (on_cuda and isinstance(settings.devices, list)):
        arguments["devices"] = devices_per_node(settings)
    if on_cuda and not arguments.get("deterministic"):
        arguments.setdefault("benchmark", True)  # A training's shapes are fixed, so cuDNN's autotuner pays for itself.
    arguments |= {
        "accelerator": processes.device.type,
        "precision": LIGHTNING_PRECISIONS[experiment.precision],
        "max_steps": experiment.steps,
        "val_check_interval": min(settings.val_check_interval, experiment.steps) * settings.accumulate_grad_batches,
    }
    finds_unused = experiment.training.has_users_code or "architecture" in experiment.identity
    return make_trainer(arguments, distributed=processes.size > 1, finds_unused=finds_unused, **ours)


def build_users_objects(components: list[ComponentSpec], folder: Path) -> list[Any]:
    """Builds the callbacks or the loggers that the config names. A logger writes into the run's folder."""
    objects = []
    for component in components:
        where = {"save_dir": folder} if "save_dir" in component.offered else {}
        objects.append(component.build(**where))
    return objects


def _score_during_training(experiment: Experiment, device: torch.device, model: Architecture) -> dict[str, float]:
    values = {}
    scorer = Scorer(model, device, metrics=experiment.metrics)
    for benchmark in experiment.benchmarks:
        with inference(device, experiment.scoring_precision):
            scores = scorer.score(benchmark, [Ensemble()])[Ensemble()]
        for name in ("psnr", "ssim", *experiment.metrics):
            if name in scores:
                values[f"during_training/{benchmark.name}/{name}"] = scores[name]
    return values


# A run that needs no training.


def borrow_weights(experiment: Experiment, source: RunFolder, folder: RunFolder) -> None:
    """Puts another run's weights into the model that this run's settings make, which is then what is scored."""
    spec = experiment.training
    model = assemble(spec.architecture.target, spec.architecture.arguments(), spec.build_techniques())
    stored, weights = read_model(source.model, spec.objects())
    model.load_state_dict(weights)
    model.only_midpoints = stored.only_midpoints
    finishing.copy_curves(source, folder)
    save_model(folder.model, model)


def validate_again(experiment: Experiment, folder: RunFolder, processes: ProcessGroup) -> None:
    """Validates a finished model on the set that this command asks for. Its curves stay as they are."""
    model = load_model(folder.model, experiment.config.backend, accepts_code=True, **experiment.training.objects())
    module = SepConvModule(model.requires_grad_())
    with quietly(), tf32(experiment.precision != "float32"):
        trainer = build_trainer(experiment, processes, default_root_dir=folder.path)
        found = trainer.validate(module, build_datamodule(experiment), verbose=False)
    if processes.is_rank_zero and found:
        finishing.record_validation(folder, found[0], experiment.validation_set)
