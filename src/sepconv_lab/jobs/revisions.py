"""A stored run is reused only by code that computes the same thing. Other code gets a new revision of the run.

Users' files are part of a run's identity. Ours are not, or every upgrade would lose every run, so the run's probe
decides.
"""

import itertools
import logging
from dataclasses import replace
from typing import Any

from sepconv_lab import runs
from sepconv_lab.config.devices import passes_per_batch
from sepconv_lab.config.plan import Plan
from sepconv_lab.runs import probes
from sepconv_lab.runs.checked import WEIGHTS, is_checked, mark_checked
from sepconv_lab.utils.errors import InputError

logger = logging.getLogger(__name__)


def as_this_code_makes_it(plan: Plan) -> Plan:
    """The first revision that this code would have made, or else the next one."""
    if plan.weights_from:
        return replace(plan, weights_from=as_this_code_makes_it(plan.weights_from))
    if plan.spec is None:
        return plan
    if plan.named_folder:
        return _as_named(plan)

    first_folder = plan.folder
    for revision in itertools.count(2):
        plan, differences = _compared(plan)
        if not differences:
            break
        reason = f"{first_folder.path} was trained otherwise, in its {', '.join(differences)}"
        plan = replace(plan, identity=plan.identity | {"revision": revision}, why_revised=plan.why_revised or reason)
    return plan


def _as_named(plan: Plan) -> Plan:
    folder = plan.folder
    if plan.config.fresh:
        return plan
    plan, differences = _compared(plan)
    is_unfinished = not folder.model.exists()
    if not differences:
        return plan
    if is_unfinished and "code" in plan.config.accept_changes:
        return replace(plan, has_new_code=True)
    remedy = "fresh=true to train it again"
    if is_unfinished:
        remedy = f"'accept_changes=[data,code]' to continue it all the same, or {remedy}"
    raise InputError(f"{folder.path} was trained otherwise, in its {', '.join(differences)}: add {remedy}")


def _compared(plan: Plan) -> tuple[Plan, list[str]]:
    """The plan with its probe, if that had to be taken, and what differs from the run in its folder."""
    record = _record_of(plan.folder)
    # BatchNorm's statistics are those of one pass, so devices and accumulation change more than rounding.
    if record.get("batch_norm_passes") not in (None, passes_per_batch(plan.config.trainer)):
        return plan, ["split of the batch among devices and accumulated steps, on which its BatchNorm depends"]
    if "probe" not in record or is_checked(record, WEIGHTS):
        return plan, []
    probe = plan.probe or _take_probe(plan)
    differences = probes.differing_parts(record["probe"], probe)
    if plan.also:  # Its data has changed, with the user's consent.
        differences = [part for part in differences if part not in probes.PARTS_WITH_DATA]
    return replace(plan, probe=probe), differences


def _record_of(folder: runs.RunFolder) -> dict[str, Any]:
    try:
        return runs.read(folder.record)
    except InputError:  # It is made again, or refused, once the run is locked.
        return {}


def _take_probe(plan: Plan) -> probes.Probe:
    from sepconv_lab.jobs.probe import take_probe  # Late, since it brings Lightning.

    return take_probe(plan)


def record_probe(plan: Plan) -> None:
    """With the run locked. A run keeps its first probe, so that many small changes add up to one that shows."""
    if plan.spec is None or plan.weights_from:
        return
    record = runs.read(plan.folder.record)
    if record["attempts"] and "probe" not in record:
        logger.info("This run is older than probes, so its code cannot be checked. To train it again, add fresh=true.")
        record["unchecked_code"] = record["attempts"][0].get("code", "unknown")
    elif plan.has_new_code:
        record["unchecked_code"] = record["attempts"][0]["code"]

    has_new_data = plan.also and plan.also not in record.get("also", [])
    if "probe" not in record or plan.has_new_code or has_new_data:
        runs.write(plan.folder.record, record | {"probe": plan.probe or _take_probe(plan)})
    elif _compared(plan)[1]:
        raise InputError(f"other code has started {plan.folder.path} meanwhile: run the command again")
    mark_checked(plan.folder, WEIGHTS)
