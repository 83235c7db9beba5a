"""Builds the module that a config describes, trains it, and leaves the finished model in the run's folder."""

import dataclasses
import logging
import shutil

import torch

from sepconv_lab import runs
from sepconv_lab.evaluation.plateau import LEAST_MOTION_GAIN, motion_gain
from sepconv_lab.experiments.cluster import Team, devices_per_node
from sepconv_lab.experiments.methods import training_estimator
from sepconv_lab.experiments.plan import Plan
from sepconv_lab.experiments.schema import Config, ExternalEstimator
from sepconv_lab.models.checkpoint import save_model
from sepconv_lab.models.interpolator import Interpolator
from sepconv_lab.models.settings import ModelSettings
from sepconv_lab.techniques.contextual import ContextualLoss
from sepconv_lab.tracking.tracker import Tracker
from sepconv_lab.training.batches import Loading, Sampling
from sepconv_lab.training.fit import fit
from sepconv_lab.training.module import Schedule, SepConvModule
from sepconv_lab.training.warm_up import WarmUp

logger = logging.getLogger(__name__)


def model_settings(config: Config) -> ModelSettings:
    """Each of its fields has the name of a technique or of a key under `model`."""
    values = dict(config.techniques) | dict(config.model)
    if config.techniques.motion_prior and isinstance(config.estimator, ExternalEstimator):
        values["estimator"] = str(config.estimator.model["_target_"])
    return ModelSettings(
        **{field.name: values[field.name] for field in dataclasses.fields(ModelSettings) if field.name in values}
    )


def build_module(plan: Plan) -> SepConvModule:
    config, optimizer = plan.config, plan.config.optimizer
    estimator = training_estimator(config)
    torch.manual_seed(config.seed)
    model = Interpolator(model_settings(config), config.backend, config.model.head_init, estimator)
    if config.compile:
        model.compile_network()
    warm_up = WarmUp(**dict(config.warm_up) | {"steps": plan.identity.get("warm_up", {}).get("steps", 0)})
    schedule = Schedule(
        plan.identity["steps"],
        optimizer.lr,
        optimizer.halve_at,
        optimizer.warmup_steps,
        optimizer.name,
        optimizer.decay_share,
        warm_up,
    )
    contextual = ContextualLoss(plan.vgg_weights, config.contextual.weight) if plan.vgg_weights else None
    return SepConvModule(model, schedule, contextual, plan.ensemble, config.loss)


def loading(config: Config) -> Loading:
    sampling = Sampling(**dict(config.sampling))
    return Loading(config.crop, config.batch_size, config.seed, config.validation_crops, config.workers, sampling)


def train(plan: Plan, folder: runs.RunFolder, team: Team, tracker: Tracker) -> None:
    assert plan.data is not None
    config, module = plan.config, build_module(plan)
    parameters = sum(parameter.numel() for parameter in module.model.parameters())
    logger.info("Training %s parameters on %s", f"{parameters:,}", plan.data.summary)
    arguments = config.trainer.model_dump(exclude={"max_epochs"}) | {"accelerator": team.device.type}
    if not isinstance(config.trainer.devices, list) or team.device.type != "cuda":
        arguments["devices"] = devices_per_node(config.trainer)
    curves = fit(
        module,
        plan.data,
        loading(config),
        arguments,
        checkpoints=folder.checkpoints,
        checkpoint_every=config.checkpoint_every,
        precision=plan.precision,
        tracker=tracker,
    )
    if team.leads:
        gain = motion_gain(module.model.to(team.device).eval(), team.device)
        runs.write(folder.curves, {"seconds": curves.seconds, "points": curves.points, "motion_gain": gain})
        if gain < LEAST_MOTION_GAIN:
            logger.warning("This model has not learnt motion: on slow pans it gains %.1f dB over blending", gain)
        save_model(folder.model, module.model)  # Last, because its presence is what marks training as finished.
        shutil.rmtree(folder.checkpoints, ignore_errors=True)
