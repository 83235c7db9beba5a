"""Builds a model, a module, a data module and a Trainer from a config, and fits."""

import functools
import logging
import math
import shutil
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch

from sepconv_lab import runs
from sepconv_lab.checkpoints.model_files import load_model, save_model
from sepconv_lab.checkpoints.state_dicts import mismatch
from sepconv_lab.config.training import STEP_COUNTS, TrainingSpec
from sepconv_lab.errors import InputError, OutOfTimeError
from sepconv_lab.evaluation.plateau import LEAST_MOTION_GAIN, motion_gain
from sepconv_lab.evaluation.scoring import Scorer
from sepconv_lab.inference.devices import flush_denormals, inference
from sepconv_lab.inference.ensemble import Ensemble
from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.technique import Technique
from sepconv_lab.ops.precision import tf32
from sepconv_lab.runs.status import Heartbeat
from sepconv_lab.runs.upkeep import record_damage, warn_of_batch_norm
from sepconv_lab.tasks.launch import ProcessGroup, devices_per_node
from sepconv_lab.tasks.plan import Plan
from sepconv_lab.tracking.tracker import Tracker
from sepconv_lab.training.curves import Curves, TrackerLogger
from sepconv_lab.training.datamodule import TripletDataModule
from sepconv_lab.training.freezing import freeze
from sepconv_lab.training.module import SepConvModule
from sepconv_lab.training.resume import Checkpointer, check_finite, is_out_of_time, latest_checkpoint
from sepconv_lab.training.settings import Schedule
from sepconv_lab.training.trainer import LIGHTNING_PRECISIONS, make_trainer, quietly
from sepconv_lab.training.watching import Benchmarks, Pictures, Speed
from sepconv_lab.training.weights import KeepBest, MovingAverage

logger = logging.getLogger(__name__)


def train(plan: Plan, folder: runs.RunFolder, processes: ProcessGroup, tracker: Tracker, heartbeat: Heartbeat) -> None:
    """From the last checkpoint, if there is one. It leaves the finished model in the run's folder."""
    module, data = build_module(plan), build_datamodule(plan)
    curves = Curves(
        tracker, plan.config.trainer.log_every_n_steps, plan.config.trainer.others.get("enable_progress_bar", True)
    )
    checkpointer = Checkpointer(folder.checkpoints, plan.config.checkpoint_every)
    users = build_lightning_objects(plan.training, folder.path)
    if not any(users.values()):
        module.log_every = plan.config.trainer.log_every_n_steps
    average, best = MovingAverage(plan.config.ema_decay) if plan.config.ema_decay else None, KeepBest()
    before, after = _watching(plan, processes, tracker, heartbeat, curves, data, average)
    # In this order, those that look at a validation's weights do so before the average is swapped out.
    ours = [*before, *[best] * plan.config.keep_best, curves, checkpointer, *users["callbacks"], average, *after]
    callbacks, loggers = list(filter(None, ours)), [TrackerLogger(tracker), *users["logger"]]
    trainer = build_trainer(plan, processes, callbacks=callbacks, logger=loggers, default_root_dir=folder.path)

    parameters = sum(parameter.numel() for parameter in module.model.parameters())
    logger.info("Training %s parameters on %s", f"{parameters:,}", data.data.summary)
    _note_batch_statistics(plan, folder, module.model, processes)
    data.damage.folder = folder.damaged
    checkpoint = processes.broadcast(latest_checkpoint(folder.checkpoints) if processes.is_rank_zero else None)
    try:
        with quietly(), tf32(plan.precision != "float32"), flush_denormals():
            if plan.config.init and not checkpoint and plan.validation_set:
                tracker.follow([])
                trainer.validate(module, data, verbose=False)
            trainer.fit(module, data, ckpt_path=checkpoint, weights_only=True)
            if is_out_of_time(trainer):
                checkpointer.save(trainer)
                raise OutOfTimeError(
                    f"trainer.max_time ran out at step {trainer.global_step}: the same command continues from there"
                )
            check_finite(module, trainer.global_step)
            if plan.validation_set and not curves.has_validated(trainer.global_step):  # Searches rank by the last one.
                trainer.validate(module, data, verbose=False)
    finally:
        checkpointer.restore_signals()
        curves.close()
        if processes.is_rank_zero:
            record_damage(folder)
    if trainer.global_step < plan.steps:
        logger.info("A callback ended training at step %d", trainer.global_step)
    if average:
        average.swap(module)
    if "weights" in best.best:
        module.model.load_state_dict(best.best["weights"])
        logger.info("The best validation was at step %d, and those weights are kept", best.best["point"]["step"])
    if processes.is_rank_zero:
        _save_finished(plan, folder, module.model.to(processes.device).eval(), curves, best.best.get("point"))


def _watching(
    plan: Plan,
    processes: ProcessGroup,
    tracker: Tracker,
    heartbeat: Heartbeat,
    curves: Curves,
    data: TripletDataModule,
    average: MovingAverage | None,
) -> tuple[list[pl.Callback], list[pl.Callback]]:
    """Those that add to the curves' next point, and those that make points of their own."""

    def score(model: Architecture) -> dict[str, float]:
        with inference(processes.device, plan.precision):
            scorer = Scorer(model, processes.device, metrics=plan.metrics)
            found = {each.name: scorer.score(each, [Ensemble()])[Ensemble()] for each in plan.benchmarks}
        names = "psnr", "ssim", *plan.metrics
        return {
            f"during_training/{key}/{name}": each[name] for key, each in found.items() for name in names if name in each
        }

    before: list[pl.Callback] = [Speed(tracker, heartbeat, curves, data)]
    if tracker.is_on and data.data.validation:
        before.append(Pictures(tracker, data.data.validation))
    every = plan.config.benchmark_every
    return before, [Benchmarks(score, every, curves, average)] if every and plan.benchmarks else []


def build_model(plan: Plan, techniques: list[Technique]) -> Architecture:
    config, spec = plan.config, plan.training
    model_config = spec.model_config(techniques)
    torch.manual_seed(config.seed)  # Here, so that rows start alike whatever their techniques have drawn.
    with spec.architecture.explained():
        model = model_config.build(config.backend)
    if spec.init:  # A technique that the checkpoint did not have keeps its new weights.
        fresh = model.state_dict()
        weights = {key: each for key, each in fresh.items() if key.startswith("techniques.")} | spec.initial_weights()
        if problem := mismatch(weights, fresh):
            raise InputError(f"init={spec.init} does not fit the network that these techniques make: {problem}")
        model.load_state_dict(weights)
    else:
        model.load_pretrained_parts()
    freeze(model, config.freeze)
    if config.compile:
        model.compile_network()
    return model


def build_module(plan: Plan) -> SepConvModule:
    spec, settings = plan.training, plan.config.optimizer
    torch.manual_seed(plan.config.seed)
    techniques, loss = list(spec.build_techniques().values()), spec.loss.callable()
    schedule = Schedule(
        settings.lr, plan.steps, settings.warmup_steps, settings.halve_at, settings.decay_share, settings.halve_by,
        cosine=settings.schedule == "cosine", min_lr=settings.min_lr or 0.0,
    )  # fmt: skip
    scheduler = None
    if spec.scheduler:
        steps = {name: plan.steps for name in STEP_COUNTS if name in spec.scheduler.offered}
        scheduler = functools.partial(spec.scheduler.build, **steps)
    model = build_model(plan, techniques)
    return SepConvModule(model, techniques, loss, spec.optimizer.build, schedule, plan.curriculum, scheduler)


def build_datamodule(plan: Plan) -> TripletDataModule:
    config = plan.config
    return TripletDataModule(
        plan.data,
        config.crop,
        config.batch_size,
        config.seed,
        sampling=config.sampling,
        curriculum=plan.curriculum,
        crop_schedule=config.crop_schedule,
        validation_crops=config.validation_crops,
        validation_frames=config.validation_frames,
        steps_per_epoch=plan.steps,  # A run counts in steps, as one long epoch.
        workers=config.workers,
        overfit_batches=config.trainer.overfit_batches,
        augmentation=plan.training.augmentation.callable() if plan.training.augmentation else None,
    )


def build_trainer(plan: Plan, processes: ProcessGroup, **ours: Any) -> pl.Trainer:
    settings = plan.config.trainer
    keeps_device_list = isinstance(settings.devices, list) and processes.device.type == "cuda"
    # A training's shapes are fixed, so cuDNN's autotuner pays for itself.
    tunes = {"benchmark": True} if processes.device.type == "cuda" and not settings.others.get("deterministic") else {}
    trainer = make_trainer(
        tunes | settings.model_dump(exclude={"max_epochs", "overfit_batches", "callbacks", "logger"}),
        distributed=processes.size > 1,
        finds_unused=plan.training.has_users_code or "architecture" in plan.identity,
        accelerator=processes.device.type,
        devices=settings.devices if keeps_device_list else devices_per_node(settings),
        precision=LIGHTNING_PRECISIONS[plan.precision],
        max_steps=plan.steps,
        val_check_interval=min(settings.val_check_interval, plan.steps) * settings.accumulate_grad_batches,
        **ours,
    )
    if settings.others.get("profiler"):  # Its report would go to a logger of Lightning's, which is kept quiet.
        trainer.profiler.dirpath, trainer.profiler.filename = trainer.default_root_dir, "profile"  # type: ignore[attr-defined]
    return trainer


def build_lightning_objects(spec: TrainingSpec, folder: Path) -> dict[str, list[Any]]:
    """The user's callbacks and loggers."""
    return {
        name: [each.build(**{"save_dir": folder} if "save_dir" in each.offered else {}) for each in specs]
        for name, specs in (("callbacks", spec.callbacks), ("logger", spec.loggers))
    }


def _note_batch_statistics(plan: Plan, folder: runs.RunFolder, model: Architecture, processes: ProcessGroup) -> None:
    has_them = any(
        isinstance(each, torch.nn.modules.batchnorm._BatchNorm) and each.training for each in model.modules()
    )
    if has_them and processes.is_rank_zero:
        runs.write(folder.record, {"batch_norm_passes": plan.passes} | runs.read(folder.record))
        warn_of_batch_norm(folder, plan.passes, is_training=True)


def _save_finished(
    plan: Plan, folder: runs.RunFolder, model: Architecture, curves: Curves, best: dict[str, float] | None
) -> None:
    device = next(model.parameters()).device
    if (gain := motion_gain(model, device)) < LEAST_MOTION_GAIN:
        logger.warning("This model has not learnt motion: on slow pans it gains %.1f dB over blending", gain)
    record = {"seconds": curves.seconds, "points": curves.points, "motion_gain": gain}
    record |= {"best_step": best["step"]} if best else {}
    runs.write(folder.curves, record | _final_validation(plan, best or (curves.points[-1] if curves.points else {})))
    save_model(folder.model, model)  # Last, because its presence is what marks training as finished.
    shutil.rmtree(folder.checkpoints, ignore_errors=True)


def validate_again(plan: Plan, folder: runs.RunFolder, processes: ProcessGroup) -> None:
    """A finished model, on the validation set that this command asks for. Its curves stay as they are."""
    model = load_model(folder.model, plan.config.backend, **plan.training.objects()).requires_grad_()
    with quietly(), tf32(plan.precision != "float32"):
        trainer = build_trainer(plan, processes, default_root_dir=folder.path)
        found = trainer.validate(SepConvModule(model), build_datamodule(plan), verbose=False)
    if processes.is_rank_zero:
        runs.write(folder.curves, runs.read(folder.curves) | _final_validation(plan, dict(found[0]) if found else {}))


def _final_validation(plan: Plan, values: dict[str, float]) -> dict[str, Any]:
    scores = {name: value for name, value in values.items() if name.startswith("validation/") and math.isfinite(value)}
    return {"validation": {"set": plan.validation_set, **scores}} if scores else {}
