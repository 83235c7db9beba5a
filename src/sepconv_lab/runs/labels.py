"""What rows and tables are called in reports, figures and W&B."""

from collections.abc import Collection, Mapping
from typing import Any

from sepconv_lab.nn.technique import built_in_techniques


def techniques_label(flags: Collection[str]) -> str:
    """Names a mix by how it differs from the nearest row of the paper's Table 1, such as "kernel_norm + taper"."""
    ladder = [technique.name for technique in built_in_techniques() if technique.section and technique.members == 1]
    rows = [ladder[:count] for count in range(len(ladder) + 1)]
    nearest = min(rows, key=lambda row: len(set(row).symmetric_difference(flags)))

    label = nearest[-1] if nearest else "baseline"
    for flag in flags:
        if flag not in nearest:
            label += f" + {flag}"
    for flag in nearest:
        if flag not in flags:
            label += f" - {flag}"
    return label


def row_label(record: Mapping[str, Any]) -> str:
    """Returns the label of the run that has this `run.json`."""
    identity = record["identity"]
    if identity["task"] != "train":
        return record["label"]
    label = techniques_label(identity.get("techniques", ()))
    if "architecture" in identity:
        return f"{identity['architecture']['name']}.{label}"
    return label


def table_kinds() -> list[str]:
    """Returns the names of the tables. A technique with variants has a table of its own name."""
    variants = [technique.name for technique in built_in_techniques() if technique.variants]
    return ["ablation", "ensemble", "leave_one_out", "factorial", *variants, "warm_up", "transfer", "search", "methods"]
