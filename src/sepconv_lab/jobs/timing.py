"""The process in which `preview` times a few steps of a job, one validation, and a few samples of each benchmark."""

import sys
import time
from pathlib import Path

from sepconv_lab.jobs.exits import end_with_parent

_STARTED = time.perf_counter()
if __name__ == "__main__" and sys.platform != "win32":  # There, loading a library waits for any read of the input.
    end_with_parent(Path(sys.argv[1]))

# ruff: noqa: E402
import dataclasses
import importlib
import json
from itertools import pairwise
from typing import Any

import pytorch_lightning as pl
import torch

from sepconv_lab.checkpoints.model_files import save_model
from sepconv_lab.config.schema import Config
from sepconv_lab.evaluation.scoring import Scorer
from sepconv_lab.experiment.building import make_experiment
from sepconv_lab.experiment.definition import Experiment
from sepconv_lab.experiment.devices import devices_per_node, own_device
from sepconv_lab.inference import costs, devices
from sepconv_lab.inference.ensemble import Ensemble
from sepconv_lab.ops.precision import tf32
from sepconv_lab.runs.tracking.tracker import Tracker
from sepconv_lab.train import build_datamodule, build_module, build_trainer, speed_up
from sepconv_lab.training.curves import Curves
from sepconv_lab.training.logger import RunLogger
from sepconv_lab.training.trainer import quietly
from sepconv_lab.utils.memory import reuse_freed_memory
from sepconv_lab.utils.processes import ProcessGroup

# The first steps compile kernels. SOAP does extra work at regular steps, so a whole number of tens is timed.
_UNTIMED, _TIMED, _MOST_SECONDS = 3, 40, 6.0
_SAMPLES = 2
_VALIDATED_PIXELS = 32 * 64**2


class _Stopwatch(pl.Callback):
    def __init__(self) -> None:
        self.times: dict[int, float] = {}
        self.untimed = _UNTIMED

    def on_train_batch_end(self, trainer: pl.Trainer, module: pl.LightningModule, *_: Any) -> None:
        getattr(torch, module.device.type).synchronize()
        self.times.setdefault(step := trainer.global_step, time.perf_counter())
        if step == 2 and self.times[2] - self.times[1] > _MOST_SECONDS:  # One such step says enough.
            self.untimed = 1
        trainer.should_stop = step > self.untimed and self.times[step] - self.times[self.untimed] > _MOST_SECONDS

    @property
    def pace(self) -> float:
        last = max(self.times)
        return (self.times[last] - self.times[self.untimed]) / (last - self.untimed)


def _training(experiment: Experiment, device: torch.device, folder: Path) -> tuple[dict[str, Any], torch.nn.Module]:
    """Each stage is timed as a short training that stays in it, on one device's share of the batch."""
    config, stages = experiment.config, build_datamodule(experiment).stream(None, experiment.steps).stages
    share = devices_per_node(config.trainer) * config.trainer.num_nodes
    sizes = {0: config.crop} | {round(each.at * experiment.steps): each.crop for each in config.crop_schedule}
    starts = {each.first_step for each in stages} | {
        round(experiment.curriculum.steps * experiment.curriculum.one_sided_share)
    }
    steps = _UNTIMED + _TIMED
    short = dataclasses.replace(experiment.on_one_device(), identity=experiment.identity | {"steps": steps})
    found: dict[str, Any] = {"stages": []}
    for start, stop in reversed(list(pairwise([*sorted(starts), experiment.steps]))):
        if found["stages"] and found["stages"][0][2] > _MOST_SECONDS:  # The last stage is most of such a training.
            found["stages"].append((start, stop, found["stages"][0][2]))
            continue
        module, data = build_module(short), build_datamodule(short)
        module.logs_each_step = False
        speed_up(module, short, device, share)
        in_curriculum, is_one_sided = start < experiment.curriculum.steps, experiment.curriculum.is_one_sided(start)
        module.curriculum = data.curriculum = dataclasses.replace(
            experiment.curriculum, steps=steps * in_curriculum, one_sided_share=float(is_one_sided)
        )
        data.crop, data.crop_schedule = sizes[max(each for each in sizes if each <= start)], ()
        data.batch_size = [each.batch_size for each in stages if each.first_step <= start][-1] // share
        callbacks = [watch := _Stopwatch(), Curves(RunLogger(Tracker()))]
        trainer = build_trainer(short, ProcessGroup(device), callbacks=callbacks, logger=False, limit_val_batches=0)
        trainer.fit(module, data)
        found["stages"].append((start, stop, watch.pace))
    checkpoint, model = folder / "step.ckpt", folder / "model.ckpt"
    found["checkpoint"] = costs.seconds(lambda: trainer.save_checkpoint(checkpoint, weights_only=False), device)
    save_model(model, module.model)
    copies = bool(config.ema) + config.keep_best
    found |= {"model_bytes": model.stat().st_size, "validation": 0.0}
    found["checkpoint_bytes"] = checkpoint.stat().st_size + copies * found["model_bytes"]
    for crops, frames in (
        ((config.validation_crops, 0), (0, config.validation_frames)) if experiment.validation_set else ()
    ):
        data, trainer = build_datamodule(short), build_trainer(short, ProcessGroup(device), logger=False)
        data.validation_crops, data.validation_frames = (
            min(crops, max(_VALIDATED_PIXELS // config.crop**2, 1), 32),
            min(frames, _SAMPLES),
        )
        if timed := data.validation_crops + data.validation_frames:
            trainer.validate(module, data, verbose=False)  # Compiles. A training makes its crops once, too.
            batches = list(trainer.val_dataloaders)  # type: ignore[arg-type]
            seconds = costs.seconds(lambda: trainer.validate(module, iter(batches), verbose=False), device)  # noqa: B023
            found["validation"] += seconds * (crops + frames) / timed
    return found, module.model.eval()


def measure(config: Config, folder: Path) -> dict[str, Any]:
    reuse_freed_memory()
    if config.wandb.request.known_mode != "disabled":
        importlib.import_module("wandb")  # For its time and memory.
    experiment, device = make_experiment(config), devices.choose_device(str(own_device(config.trainer)))
    cost: dict[str, Any] = {"start": time.perf_counter() - _STARTED, "model_bytes": 0, "checkpoint_bytes": 0}
    if experiment.scored:
        method, module = experiment.scored.method, experiment.scored.module
    else:
        with quietly(), tf32(experiment.precision != "float32"), devices.flush_denormals():
            found, module = _training(experiment.weights_from or experiment, device, folder)
        cost, method = cost | found, module
    if module is not None:
        module.to(device)
    cost["scoring"], scorer = {}, Scorer(method, device, metrics=experiment.metrics, split=config.split_scores)
    for benchmark in experiment.benchmarks:
        few = dataclasses.replace(benchmark, samples=benchmark.samples[:: -(-len(benchmark.samples) // _SAMPLES)])
        started = time.perf_counter()
        with devices.inference(device, experiment.scoring_precision):
            model = scorer.score(few, [Ensemble()])[Ensemble()].get("seconds_per_frame", 0)
        rest = max(time.perf_counter() - started - model * (len(few.samples) + 1), 0) / len(few.samples)
        cost["scoring"][benchmark.name] = {
            "model": model * len(benchmark.samples),
            "rest": rest * len(benchmark.samples),
        }
    gpu_bytes = torch.cuda.max_memory_reserved(device) if device.type == "cuda" else 0
    return cost | {"peak_bytes": costs.process_peak_bytes(), "gpu_bytes": gpu_bytes}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    config = Config.model_validate(json.loads((folder / "config.json").read_text(encoding="utf-8")))
    (folder / "cost.json").write_text(json.dumps(measure(config, folder)))
