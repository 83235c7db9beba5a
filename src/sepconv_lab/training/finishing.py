"""What a finished training leaves in its run's folder."""

import logging
import math
import shutil
from collections.abc import Mapping
from typing import Any

from sepconv_lab import runs
from sepconv_lab.checkpoints.model_files import save_model
from sepconv_lab.data import trained_on
from sepconv_lab.evaluation.plateau import motion_gain
from sepconv_lab.inference.devices import inference
from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.runs import migrations
from sepconv_lab.runs.folder import LEAST_MOTION_GAIN
from sepconv_lab.training.curves import Curves
from sepconv_lab.utils import storage

ValidationSet = dict[str, Any] | None

logger = logging.getLogger(__name__)


def save_finished(
    folder: runs.RunFolder,
    model: Architecture,
    curves: Curves,
    best_point: dict[str, float] | None,
    validation_set: ValidationSet,
) -> None:
    device = next(model.parameters()).device
    with inference(device, "float32"):
        gain = motion_gain(model.eval(), device)
    if gain < LEAST_MOTION_GAIN:
        logger.warning("This model has not learnt motion: on slow pans it gains %.1f dB over blending", gain)

    points = curves.logger.points
    record = {"seconds": curves.seconds, "points": points, "motion_gain": gain}
    if best_point:
        record["best_step"] = best_point["step"]
    kept_point = best_point or (points[-1] if points else {})
    runs.write(folder.curves, record | _validation(kept_point, validation_set))
    save_model(folder.model, model)  # Last, because its presence is what marks training as finished.
    shutil.rmtree(folder.checkpoints, ignore_errors=True)


def copy_curves(source: runs.RunFolder, folder: runs.RunFolder) -> None:
    """For a run that takes another's weights. It has the same training, and is yet to be validated."""
    training = runs.read(source.record)
    weights_from = {"run": training["id"], "model": storage.file_digest(source.model)}
    taken = {"weights_from": weights_from, "training_versions": migrations.training_versions(training)}
    runs.write(folder.record, runs.read(folder.record) | taken)
    if (source.path / trained_on.FILE).exists():
        trained_on.save(folder.path / trained_on.FILE, trained_on.of_checkpoint(source.model))
    runs.write(folder.curves, {"points": []} | runs.read(source.curves) | {"validation": {"set": None}})


def record_validation(folder: runs.RunFolder, values: Mapping[str, float], validation_set: ValidationSet) -> None:
    runs.write(folder.curves, runs.read(folder.curves) | _validation(values, validation_set))


def _validation(values: Mapping[str, float], validation_set: ValidationSet) -> dict[str, Any]:
    scores = {name: value for name, value in values.items() if name.startswith("validation/") and math.isfinite(value)}
    if not scores:
        return {}
    return {"validation": {"set": validation_set, **scores}}
