"""What a run is called in W&B and the keys that it logs, whether it is logged as it goes or uploaded later."""

from collections.abc import Mapping
from typing import Any

from sepconv_lab.runs.labels import row_label
from sepconv_lab.utils import storage

_SCORES = ("psnr", "ssim", "ie", "mae")

EnsembleKey = tuple[int, str]


def run_id(record: Mapping[str, Any], ensemble: EnsembleKey) -> str:
    """The same from the run's folder and from an archive, and another after `fresh=true`."""
    return record["id"] + storage.digest([record.get("launch"), ensemble])[:6]


def description(record: Mapping[str, Any], ensemble: EnsembleKey) -> dict[str, Any]:
    """Arguments of `wandb.init`. The config's `row` is shared by the seeds of one setting, and by nothing else."""
    identity = record["identity"]
    size, reduction = ensemble
    is_trained = identity["task"] == "train"
    row = row_label(record)
    tags = list(identity.get("techniques", ()))
    if size > 1:
        row += f", {reduction} of {size}"
        tags.append("ensemble")
    if is_trained and not tags:
        tags = ["baseline"]
    return {
        "name": f"{row}, seed {identity['seed']}" if is_trained else row,
        "job_type": identity["task"],
        "tags": tags,
        "config": {"run": record["id"], "row": f"{row} ({setting_digest(identity)[:6]})"},
    }


def setting_digest(identity: Mapping[str, Any]) -> str:
    return storage.digest({key: value for key, value in identity.items() if key != "seed"})


def score_prefix(name: str, is_complete: bool) -> str:
    """A part of a benchmark has a name of its own, so that no panel mixes it with the whole."""
    return name if is_complete else f"{name}_partial"


def score_row(prefix: str, scores: Mapping[str, Any], step: int) -> dict[str, Any]:
    """From a benchmark's entry in results.json."""
    names = (*_SCORES, *scores.get("metrics", ()), "count", "seconds_per_frame", "error")
    values = {name: scores[name] for name in names if name in scores}
    values |= {f"psnr_{part}": split["psnr"] for part, split in scores.get("splits", {}).items()}
    values |= {f"blend_{name}": value for name, value in scores.get("blend", {}).items()}
    return {f"{prefix}/{name}": value for name, value in values.items()} | {"step": step}


def summary(results: Mapping[str, Any], validation: Mapping[str, Any]) -> dict[str, Any]:
    """The validation scores are what an agent's search goes by."""
    costs = {key: results[key] for key in ("parameters", "training_seconds") if results.get(key) is not None}
    return costs | {name: value for name, value in validation.items() if name.endswith("psnr")}
