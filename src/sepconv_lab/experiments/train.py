"""Builds the module that a config describes, trains it, and leaves the finished model in the run's folder."""

import logging
import shutil
from pathlib import Path
from typing import Any

import torch

from sepconv_lab import runs
from sepconv_lab.errors import InputError
from sepconv_lab.evaluation.plateau import LEAST_MOTION_GAIN, motion_gain
from sepconv_lab.experiments.cluster import Team, devices_per_node
from sepconv_lab.experiments.plan import Plan
from sepconv_lab.experiments.recipe import Recipe
from sepconv_lab.experiments.schema import Config
from sepconv_lab.models.architecture import Architecture
from sepconv_lab.models.checkpoint import save_model
from sepconv_lab.models.state_dicts import mismatch
from sepconv_lab.tracking.tracker import Tracker
from sepconv_lab.training.batches import Loading, Sampling
from sepconv_lab.training.fit import fit
from sepconv_lab.training.freezing import freeze
from sepconv_lab.training.module import Schedule, SepConvModule
from sepconv_lab.training.warm_up import WarmUp

logger = logging.getLogger(__name__)


def build_module(plan: Plan) -> SepConvModule:
    assert plan.recipe is not None
    config, recipe, optimizer = plan.config, plan.recipe, plan.config.optimizer
    torch.manual_seed(config.seed)
    techniques, loss = list(recipe.build_techniques().values()), recipe.loss.callable()
    blueprint = recipe.blueprint(techniques)
    torch.manual_seed(config.seed)  # Again, so that rows start alike whatever their techniques have drawn.
    with recipe.architecture.explained():
        model = blueprint.build(config.backend)
    if recipe.init:
        _start_from(model, recipe)
    else:
        model.load_pretrained_parts()
    freeze(model, config.freeze)
    if config.compile:
        model.compile_network()
    schedule = Schedule(
        plan.identity["steps"],
        optimizer.lr,
        optimizer.halve_at,
        optimizer.warmup_steps,
        lambda parameters, lr: recipe.optimizer.build(parameters, lr=lr),
        optimizer.decay_share,
        WarmUp(**dict(config.warm_up) | {"steps": plan.identity.get("warm_up", {}).get("steps", 0)}),
    )
    return SepConvModule(model, schedule, techniques, plan.ensemble, loss)


def _start_from(model: Architecture, recipe: Recipe) -> None:
    """A technique that the checkpoint did not have keeps its new weights."""
    own = model.state_dict()
    weights = {key: value for key, value in own.items() if key.startswith("techniques.")} | recipe.initial_weights()
    if problem := mismatch(weights, own):
        raise InputError(f"init={recipe.init} does not fit the network that these techniques make: {problem}")
    model.load_state_dict(weights)


def loading(config: Config) -> Loading:
    sampling, overfit = Sampling(**dict(config.sampling)), config.trainer.overfit_batches
    return Loading(
        config.crop, config.batch_size, config.seed, config.validation_crops, config.workers, sampling, overfit
    )


def lightning_objects(recipe: Recipe, folder: Path) -> dict[str, list[Any]]:
    """The user's own."""
    return {
        name: [part.build(**{"save_dir": folder} if "save_dir" in part.offered else {}) for part in parts]
        for name, parts in (("callbacks", recipe.callbacks), ("logger", recipe.loggers))
    }


def train(plan: Plan, folder: runs.RunFolder, team: Team, tracker: Tracker) -> None:
    assert plan.data is not None and plan.recipe is not None
    config, module = plan.config, build_module(plan)
    parameters = sum(parameter.numel() for parameter in module.model.parameters())
    logger.info("Training %s parameters on %s", f"{parameters:,}", plan.data.summary)
    arguments = config.trainer.model_dump(exclude={"max_epochs", "overfit_batches"})
    arguments |= lightning_objects(plan.recipe, folder.path) | {"accelerator": team.device.type}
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
        validates_first=plan.recipe.init is not None,
        may_leave_weights_unused=plan.recipe.has_users_code or "architecture" in plan.identity,
    )
    if team.leads:
        gain = motion_gain(module.model.to(team.device).eval(), team.device)
        runs.write(folder.curves, {"seconds": curves.seconds, "points": curves.points, "motion_gain": gain})
        if gain < LEAST_MOTION_GAIN:
            logger.warning("This model has not learnt motion: on slow pans it gains %.1f dB over blending", gain)
        save_model(folder.model, module.model)  # Last, because its presence is what marks training as finished.
        shutil.rmtree(folder.checkpoints, ignore_errors=True)
