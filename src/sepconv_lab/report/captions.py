"""What a table's runs share, in words, and how they differ from the paper's."""

from collections.abc import Mapping
from typing import Any

from sepconv_lab.report.records import Run
from sepconv_lab.utils.storage import flattened

_PAPERS_SIZE, _PAPERS_FEWEST_CROPS = {"width": 32, "kernel_size": 51}, 5e6


def shown(value: Any) -> str:
    """As it would be typed. A digest is cut short."""
    if isinstance(value, list):
        return f"[{','.join(map(shown, value))}]"
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{shown(each)}" for key, each in value.items()) + "}"
    if isinstance(value, str):
        name, dash, end = value.rpartition("-")
        return name + dash + end[:6] if len(end) >= 16 and set(end) <= set("0123456789abcdef") else value
    return (
        "null"
        if value is None
        else str(value).lower()
        if isinstance(value, bool)
        else f"{value:g}"
        if isinstance(value, float)
        else str(value)
    )


def setting(runs: list[Run], varying: str = "") -> str:
    identity = {key: value for run in runs for key, value in run.identity.items() if key != varying}
    if identity["task"] != "train":
        return f"{runs[0].record['label']}, {identity['precision']}"
    optimizer = identity["optimizer"]
    parts = [
        f"{identity['data']['name']} data ({identity['data']['fingerprint'][:6]})",
        ", ".join(f"{key.replace('_', ' ')} {value}" for key, value in identity["model"].items()),
        f"{identity['steps']:,} steps of {identity['batch_size']} crops of {identity['crop']}",
        f"{optimizer['name']} at {optimizer['lr']:g}, {identity['precision']}",
    ]
    parts += [f"decay over the last {share:.0%}"] if (share := optimizer.get("decay_share")) else []
    parts += [f"a motion curriculum of {identity['warm_up']['steps']:,} steps"] if "warm_up" in identity else []
    parts += [
        f"from {each['at']:.0%} on, {each['batch_size']} crops of {each['crop']}"
        for each in identity.get("crop_schedule", ())
    ]
    said = {
        "crop_schedule",
        "task",
        "techniques",
        "model",
        "data",
        "steps",
        "batch_size",
        "crop",
        "optimizer",
        "precision",
        "seed",
        "warm_up",
    }
    rest = flattened({key: value for key, value in identity.items() if key not in said})
    return "; ".join(
        filter(None, [*parts, *(f"{key} {shown(value)}" for key, value in rest if key != "sampling.scenes")])
    )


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
