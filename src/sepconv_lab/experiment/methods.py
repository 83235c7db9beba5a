"""What `task=evaluate` scores: a checkpoint, a baseline, or someone else's model."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from sepconv_lab.checkpoints.model_files import BUILT_IN, MODEL_FILE, load_model, model_digest, model_file
from sepconv_lab.checkpoints.released import releases
from sepconv_lab.config.schema import Config, ExternalEstimator, ExternalMethod
from sepconv_lab.experiment import external
from sepconv_lab.inference.baselines import BASELINES
from sepconv_lab.inference.ensemble import Method
from sepconv_lab.motion.estimators import Estimator, patches
from sepconv_lab.motion.flow import Flow
from sepconv_lab.utils import hub, user_code
from sepconv_lab.utils.errors import InputError


@dataclass(frozen=True)
class MethodSpec:
    label: str
    identity: dict[str, Any]
    method: Method
    module: torch.nn.Module | None = None  # Whatever has to move to the device.
    source: Path | None = None


@dataclass(frozen=True)
class EstimatorSpec:
    identity: dict[str, Any]
    own: Estimator | None = None  # The user's.

    @property
    def suffix(self) -> str:
        """For the label of a method that uses it."""
        if self.own is None:
            return ""
        return " with " + str(self.identity["model"]["_target_"]).rpartition(".")[2]


def open_estimator(config: Config) -> EstimatorSpec:
    identity = config.estimator.model_dump(mode="json")
    if not isinstance(config.estimator, ExternalEstimator):
        return EstimatorSpec(identity)
    section = config.estimator.model
    user_code.add_to_path([*config.code_path, Path.cwd()])
    estimator, sources = external.build("estimator.model", section)
    if not callable(estimator):
        raise InputError(f"{section['_target_']} must make something to call with two frames")
    if isinstance(estimator, torch.nn.Module):
        estimator.eval()
    return EstimatorSpec(identity | external.files_identity([], sources, section), estimator)


def open_method(config: Config) -> MethodSpec:
    name = config.method.name
    if isinstance(config.method, ExternalMethod):
        user_code.add_to_path([*config.code_path, Path.cwd()])
        return MethodSpec(*external.open_external(config.method))
    if name in BASELINES:
        return MethodSpec(name, {"name": name}, BASELINES[name])

    estimator = open_estimator(config)
    if name == "flow":
        identity = {"name": name, "estimator": estimator.identity}
        return MethodSpec(name + estimator.suffix, identity, Flow(estimator.own or patches))
    if name not in ("model", *BUILT_IN, *releases()):
        raise InputError(f"method.name={name}: no such method")
    wanted = config.checkpoint if name == "model" and config.checkpoint else Path(name)
    return _open_checkpoint(wanted, estimator, config)


def _open_checkpoint(wanted: Path, estimator: EstimatorSpec, config: Config) -> MethodSpec:
    path = model_file(wanted)
    model = load_model(path, config.backend, accepts_code="code" in config.accept_changes, estimator=estimator.own)
    parts = [model, *model.attached]
    label = wanted.stem
    if wanted.as_posix().startswith(hub.PREFIX):
        label = wanted.name
    elif path.name == MODEL_FILE:
        label = path.resolve().parent.name
    identity: dict[str, Any] = {"name": "model", "file": model_digest(path)}

    if estimator.own and any(part.takes("estimator") for part in parts):
        label += estimator.suffix
        identity["estimator"] = estimator.identity
    if model.sees_neighbours and not config.method.neighbours:  # type: ignore[union-attr]
        model.sees_neighbours = False
        label += " from two frames"
        identity["neighbours"] = False
    code = []
    for part in parts:
        code += user_code.source_files(type(part))
    if code:
        identity["code"] = user_code.code_digest(code)
    return MethodSpec(label, identity, model, model, path.resolve())
