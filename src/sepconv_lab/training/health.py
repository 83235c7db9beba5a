"""Says at each validation whether a training has plateaued or is coming apart, so that it can be stopped in time."""

import logging
import statistics

import pytorch_lightning as pl

from sepconv_lab.evaluation.plateau import motion_gain
from sepconv_lab.inference.devices import inference
from sepconv_lab.runs.folder import LARGEST_FALL, LEAST_MOTION_GAIN, fall_from_best
from sepconv_lab.runs.status import Heartbeat
from sepconv_lab.training.logger import RunLogger
from sepconv_lab.training.model_checks import evaluating

# The steps after the curriculum by which a training should have left the plateau: a quarter of its own, within these.
_FEWEST_STEPS = 500
_MOST_STEPS = 3000
# At a high rate, validation often dips and recovers. Before the end, a fall counts only with such a surge in gradients.
_SURGE = 10

logger = logging.getLogger(__name__)


class HealthWatch(pl.Callback):
    def __init__(self, curriculum_steps: int, steps: int, run_logger: RunLogger, heartbeat: Heartbeat) -> None:
        self.due_step = curriculum_steps + min(max(steps // 4, _FEWEST_STEPS), _MOST_STEPS)
        self.run_logger = run_logger
        self.heartbeat = heartbeat
        self.is_plateaued = False
        self.is_apart = False

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.sanity_checking:
            return
        with evaluating(module, module.device), inference(module.device, "float32"):
            gain = motion_gain(module.get_submodule("model"), module.device)
        module.log("validation/motion_gain", gain)

        is_plateaued = gain < LEAST_MOTION_GAIN and trainer.global_step >= self.due_step
        if is_plateaued and not self.is_plateaued and trainer.is_global_zero:
            logger.warning(
                "At step %d this model has still not learnt motion: on slow pans it gains %.1f dB over blending. "
                "It may never do so: try optimizer=factored_soap, more warm_up.steps, or another seed.",
                trainer.global_step,
                gain,
            )
        self.is_plateaued = is_plateaued
        self.heartbeat.update(plateaued=is_plateaued)
        self.run_logger.tracker.mark(plateaued=is_plateaued)

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        """The validation's point is in the curves by now."""
        fall, best_step = fall_from_best(self.run_logger.points)
        is_apart = fall > LARGEST_FALL and self._gradients_surged_after(best_step)
        if is_apart and not self.is_apart and trainer.is_global_zero:
            logger.warning(
                "At step %d this training is coming apart: its gradients have surged, and it validates %.1f dB below "
                "step %d. Try a lower optimizer.lr, or trainer.gradient_clip_val.",
                trainer.global_step,
                fall,
                best_step,
            )
        self.is_apart = is_apart
        self.heartbeat.update(came_apart=is_apart)
        self.run_logger.tracker.mark(came_apart=is_apart)

    def _gradients_surged_after(self, step: float) -> bool:
        before: list[float] = []
        after: list[float] = []
        for point in self.run_logger.points:
            if "train/gradient_norm" in point:
                (before if point["step"] <= step else after).append(point["train/gradient_norm"])
        return bool(before and after) and max(after) > _SURGE * statistics.median(before)
