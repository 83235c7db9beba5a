"""Whether a training has learnt motion, at each validation, so that one that has not can be stopped in time."""

import logging

import pytorch_lightning as pl

from sepconv_lab.evaluation.plateau import motion_gain
from sepconv_lab.runs.folder import LEAST_MOTION_GAIN
from sepconv_lab.runs.status import Heartbeat
from sepconv_lab.runs.tracking.tracker import Tracker
from sepconv_lab.training.model_checks import evaluating

# The steps after the curriculum by which a training should have left the plateau: a quarter of its own, within these.
_FEWEST_STEPS = 500
_MOST_STEPS = 3000

logger = logging.getLogger(__name__)


class MotionWatch(pl.Callback):
    def __init__(self, curriculum_steps: int, steps: int, tracker: Tracker, heartbeat: Heartbeat) -> None:
        self.due_step = curriculum_steps + min(max(steps // 4, _FEWEST_STEPS), _MOST_STEPS)
        self.tracker = tracker
        self.heartbeat = heartbeat
        self.is_plateaued = False

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.sanity_checking:
            return
        with evaluating(module, module.device):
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
        self.tracker.mark_plateaued(is_plateaued)
