"""All that files of earlier releases need, to be read as today's, but for the header of a checkpoint.

tests/fixtures/ holds such files. Nothing here is for programs or commands: CHANGELOG.md has their upgrade steps.
"""

import contextlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

_Stored = dict[str, Any]

# Keys of our own, which a user's technique once could have as its flag.
_TAKEN_FLAGS = ("ema", "augmentation", "early_padding")
_BLURRED_BLEND_GAIN = 1.5  # In dB on Middlebury, a little more than blurring alone gains.


# Checkpoints.


def soap_state(state: _Stored) -> None:
    """In place. The momentum was once kept outside the eigenbasis."""
    if "mean" in state and "left" in state:
        state["turned_mean"] = state["left"].mT @ state.pop("mean") @ state["right"]


def loss_window(window: list[Any]) -> list[dict[str, float]]:
    """Each step's losses were once two numbers with no names."""
    named = []
    for losses in window:
        if not isinstance(losses, dict):
            losses = {"train/loss": losses[0], "train/l1": losses[1]}
        named.append(losses)
    return named


# A run's config and identity.


def saved_config(config: _Stored) -> _Stored:
    flags = config.get("techniques")
    if not isinstance(flags, dict):
        return config
    renames = {flag: f"own_{flag}" for flag in _TAKEN_FLAGS if flag in flags}
    return _renamed(config, renames) | {"techniques": _renamed(flags, renames)}


def identity(stored: _Stored) -> _Stored:
    """To compare with one that `saved_config` has led to."""
    flags = stored.get("techniques", [])
    renames = {flag: f"own_{flag}" for flag in _TAKEN_FLAGS if flag in flags}
    if not renames:
        return stored
    return _renamed(stored, renames) | {"techniques": [renames.get(flag, flag) for flag in flags]}


def _renamed(section: _Stored, renames: dict[str, str]) -> _Stored:
    return {renames.get(key, key): value for key, value in section.items()}


def with_earlier_digests(identity: _Stored, earlier: Mapping[str, str]) -> _Stored:
    """Returns an identity as releases before 0.2 had it, which counted users' files by their bytes."""
    return json.loads(re.sub(r"[0-9a-f]{16,}", lambda digest: earlier.get(digest[0], digest[0]), json.dumps(identity)))


def was_not_recorded(key: str, flat_identity: _Stored) -> bool:
    """Identities once left out the files that a component's arguments name."""
    return key.endswith(".files") and key not in flat_identity


# A run's records.


def training_versions(record: _Stored) -> list[int]:
    """Returns the versions of training that a run's weights have been through."""
    return record.get("training_versions", [1])


def training_kinds(record: _Stored) -> set[bool]:
    """Returns what those versions did differently for its settings. Version 2 guards normalised kernels."""
    identity = record["identity"]
    has_guard = "kernel_norm" in identity.get("techniques", ()) and "kernel_norm" not in identity
    return {has_guard and version >= 2 for version in training_versions(record)}


def code_versions(record: _Stored) -> set[str]:
    """Returns the digests of the code that made a run of a release before 0.2, whose edits went unrecorded."""
    if "edits" in record:
        return set()
    checked = set(record.get("checked", {}).values())
    if not checked or None in checked:
        checked |= {attempt.get("code") for attempt in record.get("attempts", ()) if "source" not in attempt}
    return set(filter(None, [*checked, record.get("unchecked_code")]))


def validation_set(stored_identity: _Stored) -> _Stored:
    """For curves that do not say what they were validated on: as much of that as the identity shows."""
    name = stored_identity.get("architecture", {}).get("name", "sepconv")
    cuts_its_own = name in ("swift", "crisp", "motion_prior") or "motion_prior" in stored_identity.get("techniques", ())
    return {
        "data": stored_identity["data"]["fingerprint"][:16],
        "crop": stored_identity["crop"],
        "architecture": name if cuts_its_own else None,
        "trainer.overfit_batches": stored_identity["trainer"].get("overfit_batches", 0),
    }


def is_plateaued(results: _Stored) -> bool:
    """For curves with no `motion_gain`, by the run's score on Middlebury."""
    scores = results.get("benchmarks", {}).get("middlebury", {})
    if not scores.get("complete") or "psnr" not in scores.get("blend", {}):
        return False
    return scores["psnr"] - scores["blend"]["psnr"] < _BLURRED_BLEND_GAIN


def wandb_state(states: _Stored, ensemble: str, destination: str, config_file: Path) -> _Stored:
    """What W&B had been sent was once kept by ensemble alone, for the project of the command that started the run."""
    if ensemble not in states:
        return {}
    import yaml  # Late, since opening a checkpoint needs only torch.

    first_destination = destination
    with contextlib.suppress(Exception):  # The file is the user's to read, and perhaps to have changed.
        settings = yaml.safe_load(config_file.read_bytes())["wandb"]
        first_destination = f"{settings['entity'] or ''}/{settings['project']}"
    return states[ensemble] if first_destination == destination else {}
