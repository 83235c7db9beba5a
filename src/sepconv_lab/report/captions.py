"""What a table's runs share, in words, and how they differ from the paper's."""

import json
from collections.abc import Mapping
from typing import Any

from sepconv_lab.report.records import Run
from sepconv_lab.utils.storage import flattened

_PAPERS_SIZE = {"width": 32, "kernel_size": 51}
_PAPERS_FEWEST_CROPS = 5e6
_OPTIMISERS = {"adamax": "AdaMax", "adamw": "AdamW", "soap": "SOAP", "factoredsoap": "factored SOAP", "sgd": "SGD"}
_ACRONYMS = ("psnr", "ssim", "ie", "mae", "lpips", "3d")
# For the keys of an identity. Any other is spelt out with its value. An empty phrase leaves one out.
_PHRASES = {
    "model.width": "width {}",
    "model.max_width": "at most {} channels",
    "model.kernel_size": "kernels of {}",
    "model.head_init": "",
    "architecture.name": "architecture {}",
    "optimizer.decay_share": "decay over the last {:.0%}",
    "optimizer.weight_decay": "weight decay {:g}",
    "warm_up.steps": "a motion curriculum of {:,} steps",
    "sampling.generated_share": "{:.0%} generated scenes",
    "sampling.generated_motion": "generated motion of up to {:g} pixels",
    "sampling.hardest_of": "the hardest of {} crops",
    "sampling.quarter_turns": "quarter turns",
    "sampling.scenes": "",
    "early_padding": "the baseline padded only in scoring",
    "input_norm.mode": "input statistics {}",
    "contextual.weight": "contextual weight {:g}",
    "contextual.vgg": "",
}
_SAID_FIRST = ("task", "techniques", "data", "steps", "batch_size", "crop", "crop_schedule", "precision", "seed")
_STATISTICS = {
    "joint": "of both frames",
    "frame": "of each frame",
    "channel": "per channel",
    "global": "of all channels",
}


def metric_title(metric: str) -> str:
    words = [word.upper() if word in _ACRONYMS else word for word in metric.split("_")]
    title = " ".join(words)
    return title[:1].upper() + title[1:]


def shown(value: Any) -> str:
    """As it would be typed. A digest is cut short."""
    if isinstance(value, list):
        return f"[{','.join(map(shown, value))}]"
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{shown(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, str):
        name, dash, end = value.rpartition("-")
        is_digest = len(end) >= 16 and set(end) <= set("0123456789abcdef")
        return name + dash + end[:6] if is_digest else value
    if isinstance(value, float):
        return f"{value:g}"
    return json.dumps(value)


def setting(runs: list[Run], varying: str = "") -> str:
    identity = {key: value for run in runs for key, value in run.identity.items() if key != varying}
    if identity["task"] != "train":
        return f"{runs[0].record['label']}, {identity['precision']}"
    optimizer = identity["optimizer"]
    parts = [
        f"{identity['data']['name']} data ({identity['data']['fingerprint'][:6]})",
        f"{identity['steps']:,} steps of {identity['batch_size']} crops of {identity['crop']}",
    ]
    for stage in identity.get("crop_schedule", ()):
        parts.append(f"from {stage['at']:.0%} on, {stage['batch_size']} crops of {stage['crop']}")
    name = _OPTIMISERS.get(optimizer["name"], optimizer["name"].capitalize())
    parts.append(f"{name} at {optimizer['lr']:g}, {identity['precision']}")
    for key, value in flattened({key: value for key, value in identity.items() if key not in _SAID_FIRST}):
        parts.append(_phrase(key, value))
    return "; ".join(filter(None, parts))


def _phrase(key: str, value: Any) -> str:
    if key == "model.head_init" and value == "random":
        return "random first kernels"
    if key == "input_norm.mode":
        value = ", ".join(_STATISTICS.get(word, word) for word in value.split("_"))
    if key in _PHRASES:
        return _PHRASES[key].format(value)
    if key.startswith(("optimizer.", "warm_up.")):  # The finer points of the schedule are in the runs' records.
        return ""
    return f"{key.replace('.', ' ').replace('_', ' ')} {shown(value)}"


def warning(runs: list[Run]) -> str | None:
    differences = set()
    for identity in (run.identity for run in runs):
        if identity["task"] != "train":
            return "The published figures are for the paper's own models, whose scale and data may differ from these."
        is_short = identity["steps"] * identity["batch_size"] < _PAPERS_FEWEST_CROPS
        if is_short or not _PAPERS_SIZE.items() <= identity["model"].items():
            differences.add("scale")
        if identity["data"]["name"] != "vimeo90k":
            differences.add("training data")
    if not differences:
        return None
    return (
        f"These runs differ from the paper's in {' and '.join(sorted(differences))}: its figures are for context only."
    )
