"""Makes a config's experiment, and checks everything that it needs, before anything is trained or written."""

import re
from dataclasses import replace
from typing import Any, Literal

import torch

from sepconv_lab.config.parsing import with_values
from sepconv_lab.config.schema import Config
from sepconv_lab.data.benchmarks.catalogue import open_benchmarks
from sepconv_lab.evaluation.extra_metric import ExtraMetric
from sepconv_lab.experiment.checks import check_job, check_training
from sepconv_lab.experiment.components import resolve_component
from sepconv_lab.experiment.definition import Experiment
from sepconv_lab.experiment.devices import own_device
from sepconv_lab.experiment.identity import source_identity, training_identity, training_name
from sepconv_lab.experiment.methods import open_method
from sepconv_lab.experiment.training import data_key, open_architecture, open_data, open_techniques, resolve_training
from sepconv_lab.inference.devices import Precision, choose_precision
from sepconv_lab.training.stream import check_maps
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError

_Opened = dict[Any, Any]  # Data and benchmarks, by the settings that decide them.


def make_experiment(config: Config, opened: _Opened | None = None, on_this_machine: bool = True) -> Experiment:
    """`opened` lets a sweep's jobs share their data. A cluster's login node cannot check for the job's hardware."""
    if opened is None:
        opened = {}
    if config.task == "train":
        precision = _precision(config, config.precision or "tf32", on_this_machine)
        scoring_precision = _precision(config, config.scoring_precision or "float32", on_this_machine)
    else:
        asked = config.scoring_precision or config.precision or "float32"
        precision = scoring_precision = _precision(config, asked, on_this_machine)
    check_job(config, on_this_machine)

    benchmarks_key = tuple(config.benchmarks), config.data_root
    if benchmarks_key not in opened:
        opened[benchmarks_key] = open_benchmarks(*benchmarks_key)
    metrics = {name: _open_metric(config, name) for name in config.metrics}
    experiment = Experiment(
        config, {}, "", precision, scoring_precision, opened[benchmarks_key], metrics, open_techniques(config)
    )

    if config.task == "evaluate":
        return _with_method(experiment)
    return _with_training(experiment, opened, on_this_machine)


def _precision(config: Config, asked: Precision | Literal["auto"], on_this_machine: bool) -> Precision:
    if on_this_machine:
        return choose_precision(asked, own_device(config.trainer))
    return "bfloat16" if asked == "auto" else asked


def _with_method(experiment: Experiment) -> Experiment:
    open_architecture(experiment.config)  # A checkpoint may need the code that this names.
    scored = open_method(experiment.config)
    identity = {"task": "evaluate", "method": scored.identity, "precision": experiment.precision} | source_identity()
    name = "evaluate-" + re.sub(r"[^A-Za-z0-9_.-]+", "_", scored.label)[:60]
    return replace(experiment, identity=identity, name=name, scored=scored)


def _with_training(experiment: Experiment, opened: _Opened, on_this_machine: bool) -> Experiment:
    config = experiment.config
    spec = resolve_training(config, experiment.techniques)
    check_training(config, on_this_machine)
    if data_key(config) not in opened:
        opened[data_key(config)] = open_data(config, experiment.benchmarks)
    data = opened[data_key(config)]

    techniques = spec.build_techniques()
    model_class = spec.model_class(techniques)
    if data.maps:
        check_maps(model_class, config.sampling)
    identity = training_identity(config, spec, techniques, data, experiment.precision)

    # Settings that apply only in scoring take the weights of the run that is trained without them.
    in_training: dict[str, Any] = {}
    if config.early_padding == "scoring" and model_class.pads_early and "delayed_padding" not in spec.techniques:
        identity["early_padding"] = "scoring"
        in_training["techniques.delayed_padding"] = True
    for technique in spec.techniques.values():
        for name in technique.target.scoring_settings:
            if technique.settings.get(name) is not None:
                in_training[technique.keys[name]] = None

    experiment = replace(experiment, identity=identity, name=training_name(identity), data=data, spec=spec)
    if in_training:
        unscored: dict[str, Any] = {"save_predictions": None, "from_run": None}
        trained = make_experiment(with_values(config, in_training | unscored), opened, on_this_machine)
        # Its config keeps the benchmarks, whose frames it must not train on either.
        experiment = replace(experiment, weights_from=replace(trained, benchmarks=[]))
    if "validation" in identity and not experiment.validation_set:
        key = "keep_best=true" if config.keep_best else "optimizer.schedule"
        raise InputError(f"{key} needs a validation score: set validation_crops, and give the data a validation_share")
    return experiment


def _open_metric(config: Config, name: str) -> ExtraMetric:
    component = resolve_component(config, name, config.value(name), inputs=2)
    score = component.callable()
    higher_is_better = getattr(score, "higher_is_better", getattr(component.target, "higher_is_better", None))
    settings = score.identity() if hasattr(score, "identity") else component.identity
    identity = storage.digest([component.name, settings, component.code])[:16]
    metric = ExtraMetric(score, identity, higher_is_better is not False)
    if component.files:  # A mistake in it then shows now, and not after the training.
        levels = torch.randint(256, (2, 1, 3, 64, 64), generator=torch.Generator().manual_seed(0)).float()
        with component.explained():
            metric(levels[0], levels[1])
    return metric
