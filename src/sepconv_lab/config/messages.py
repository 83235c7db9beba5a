"""One line for each way in which a config can be wrong."""

import dataclasses
import difflib
from collections.abc import Iterable
from typing import Any

from pydantic import BaseModel

from sepconv_lab.config.files import group_options, read_yaml
from sepconv_lab.config.schema import Config


def explain_problem(problem: Any) -> str:
    """One of a pydantic error's."""
    path = [part for part in problem["loc"] if isinstance(part, str)]
    if path[:2] == ["optimizer", "schedule"]:
        return f"optimizer.schedule={problem['input']}: choose cosine or null, or give optimizer.schedule._target_"
    if path[:1] in (["method"], ["estimator"]):
        del path[1:2]  # Pydantic names the variant here.
    key = ".".join(path[:2])
    message = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")

    if problem["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        return unknown_key(key)
    if problem["type"] == "missing":
        return f"{key} is not set"
    if not key:
        return message
    if isinstance(problem["input"], dict):
        return f"{key}: {message}"
    return f"{key}={problem['input']}: {message}"


def unknown_key(key: str) -> str:
    if key.startswith(("data.", "method.", "estimator.", "architecture.")):
        group = key.partition(".")[0]
        return f"unknown key {key}: each {group}= has its own keys, which --cfg job lists"
    return f"unknown key {key}" + did_you_mean(key, _known_keys())


def _known_keys() -> list[str]:
    known = [*Config.model_fields, "+ablation", "+sweeps", "+technique"]
    for name, section in Config.model_fields.items():
        kind = section.annotation
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            known += [f"{name}.{field}" for field in kind.model_fields]
        elif dataclasses.is_dataclass(kind):
            known += [f"{name}.{field.name}" for field in dataclasses.fields(kind)]
    for path in group_options("technique").values():
        for name, fields in read_yaml(path).items():
            if isinstance(fields, dict):
                known += [f"{name}.{field}" for field in fields]
    return known


def did_you_mean(word: str, known: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(word, list(known), 1)
    if not nearest:
        return ""
    return f": did you mean {nearest[0]}?"
