"""One job from start to end: lock its run, do whatever is still to do, and say where things are."""

import contextlib
import dataclasses
import itertools
import logging
from collections.abc import Callable, Iterator
from datetime import datetime, timezone
from functools import partial

import torch

from sepconv_lab import runs, storage
from sepconv_lab.checkpoints.model_files import load_model
from sepconv_lab.config.saved_runs import as_saved, explain_new_run
from sepconv_lab.config.schema import Config
from sepconv_lab.evaluation.submission import write_submission
from sepconv_lab.inference import devices
from sepconv_lab.inference.ensemble import Method
from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.ops import triton_guard
from sepconv_lab.runs.lock import Launch, lock_run
from sepconv_lab.runs.log import log_to_file
from sepconv_lab.runs.provenance import environment, package_digest
from sepconv_lab.runs.status import Heartbeat
from sepconv_lab.runs.upkeep import record_damage, set_damaged_files_aside, warn_of_batch_norm, warn_of_other_code
from sepconv_lab.tasks.evaluate import ScoreStore, score_missing
from sepconv_lab.tasks.launch import ProcessGroup, join_process_group
from sepconv_lab.tasks.plan import Plan, make_plan
from sepconv_lab.tasks.publish import Publisher
from sepconv_lab.tracking.tracker import Tracker

logger = logging.getLogger(__name__)


def execute(config: Config, launch: Launch, check: Callable[[Plan], None] | None = None) -> Plan:
    """`check` may refuse the plan, before anything is written."""
    devices.reuse_freed_memory()
    triton_guard.configurations_used.clear()
    with join_process_group(config.trainer) as processes, contextlib.ExitStack() as stack:
        stack.enter_context(triton_guard.following(config.backend))
        plan = make_plan(config)
        devices.choose_device(str(processes.device))
        if check:
            check(plan)
        folder = processes.broadcast(
            stack.enter_context(_locked_folder(plan, launch)) if processes.is_rank_zero else plan.folder
        )
        store = ScoreStore(plan, folder)
        publisher = Publisher(store, launch.group, launch.is_sweep) if processes.is_rank_zero else None
        must_train = processes.broadcast(plan.data is not None and not folder.model.exists())
        must_validate = processes.broadcast(not must_train and _has_other_validation(plan, folder))
        must_score = processes.broadcast(processes.is_rank_zero and any(map(store.missing, plan.benchmarks)))
        if plan.data and not must_train:
            logger.info("Already trained. To train again, add fresh=true.")
        if processes.is_rank_zero:
            warn_of_other_code(folder)
            if not must_train:
                warn_of_batch_norm(folder, plan.passes, is_training=False)
            elif not any(folder.checkpoints.glob("step-*.ckpt")):
                explain_new_run(config.run_root, plan.identity)
        heartbeat = Heartbeat(folder, plan.identity.get("steps"), must_train)
        if processes.is_rank_zero:
            folder.status.unlink(missing_ok=True)  # An earlier attempt's.
        if processes.is_rank_zero and (must_train or must_score):
            stack.enter_context(heartbeat.beating())
            _record_attempt(plan, folder, processes)
            stack.callback(_record_kernels, folder)
        must_publish = publisher is not None and (must_train or must_validate or must_score or publisher.is_behind())
        tracker = Tracker()
        if publisher and must_publish:
            tracker = stack.enter_context(publisher.open(is_trained=not must_train))
        if must_train:
            from sepconv_lab.tasks.train import train  # Late, since it brings Lightning.

            train(plan, folder, processes, tracker, heartbeat)
            heartbeat.update(seconds_left=None)
        elif must_validate:
            from sepconv_lab.tasks.train import validate_again

            validate_again(plan, folder, processes)
        if processes.broadcast(must_publish or must_score or config.save_predictions == "middlebury"):
            method, module = _finished_method(plan, folder, processes)
            with devices.inference(processes.device, plan.precision):
                score_missing(store, processes, method, module)
                if publisher:
                    publisher.add_scores(tracker, method, processes.device)
                if processes.is_rank_zero and config.save_predictions == "middlebury":
                    target = store.path(plan.ensemble).parent / "middlebury_submission.zip"
                    write_submission(partial(plan.ensemble.predict, method), config.data_root, target, processes.device)
        if processes.is_rank_zero:
            for benchmark, ensemble in itertools.product(plan.benchmarks, plan.ensembles):
                store.bring_to_front(benchmark, ensemble)
            _show(store)
    return dataclasses.replace(plan, named_folder=folder.path)


@contextlib.contextmanager
def _locked_folder(plan: Plan, launch: Launch) -> Iterator[runs.RunFolder]:
    with lock_run(plan.config.run_root, plan.id, plan.name, launch, plan.config.fresh, plan.named_folder) as folder:
        set_damaged_files_aside(folder)
        if not runs.read(folder.record):
            storage.write_bytes(folder.path / "config.yaml", as_saved(plan.config))
            about = {
                "id": plan.id,
                "label": plan.scored.label if plan.scored else plan.name,
                "identity": plan.identity,
                "source": str(plan.scored.source) if plan.scored and plan.scored.source else None,
                "launch": launch.id,
                "labels": {
                    flag: plan.techniques[flag].target.label or flag for flag in plan.identity.get("techniques", ())
                },
            }
            runs.write(folder.record, about | {"attempts": [], "wandb": {}})
        with log_to_file(folder.log):
            record_damage(folder)  # Of an attempt that was killed.
            if plan.also and plan.also not in (record := runs.read(folder.record)).get("also", []):
                logger.warning("This run's data or code has changed since it started. It goes on with the new.")
                runs.write(folder.record, record | {"also": [*record.get("also", []), plan.also]})
            yield folder


def _has_other_validation(plan: Plan, folder: runs.RunFolder) -> bool:
    """Validation changes no weights, so a finished run is reused and validated again."""
    if plan.validation_set is None:
        return False
    recorded = runs.read(folder.curves).get("validation", {}).get("set")
    return recorded != plan.validation_set if recorded else bool(plan.config.validation_frames)


def _record_attempt(plan: Plan, folder: runs.RunFolder, processes: ProcessGroup) -> None:
    record = runs.read(folder.record)
    attempt = {
        "started": datetime.now(timezone.utc).isoformat(timespec="seconds"),
        "data_root": str(plan.config.data_root.resolve()),
        "code": package_digest(),
        **environment(processes.device, processes.size),
    }
    runs.write(folder.record, record | {"attempts": [*record["attempts"], attempt]})


def _record_kernels(folder: runs.RunFolder) -> None:
    """Which of Triton's configurations tuning chose, since that changes how sums are rounded."""
    if triton_guard.configurations_used:
        record = runs.read(folder.record)
        record["attempts"][-1]["triton"] = dict(triton_guard.configurations_used)
        runs.write(folder.record, record)


def _finished_method(
    plan: Plan, folder: runs.RunFolder, processes: ProcessGroup
) -> tuple[Method, torch.nn.Module | None]:
    """A trained model is read back from its file, so that the scores are those of what the user has."""
    if plan.scored:
        method, module = plan.scored.method, plan.scored.module
    else:
        method = module = load_model(folder.model, plan.config.backend, **plan.training.objects())
    if module is not None:
        module.to(processes.device)
    if plan.config.compile and isinstance(module, Architecture):
        module.compile_network()
    return method, module


def _show(store: ScoreStore) -> None:
    plan, lines = store.plan, []
    for benchmark in plan.benchmarks:
        if (count := len(benchmark.samples)) != benchmark.published_count:
            difference = (
                f"{benchmark.published_count - count} are missing"
                if count < benchmark.published_count
                else "there are too many"
            )
            logger.warning(
                "%s has %d samples, not %d: %s, so these are not its published scores",
                benchmark.name,
                count,
                benchmark.published_count,
                difference,
            )
    if plan.benchmarks:
        lines += [store.table(), "", f"Scores: {store.path(plan.ensemble)}"]
    if plan.data:
        lines.append(f"Model:  {store.folder.model}")
    text = "\n".join(["", *lines, f"Log:    {store.folder.log}"])
    logger.info("%s", text, extra={"file_only": True})
    print(text, flush=True)
