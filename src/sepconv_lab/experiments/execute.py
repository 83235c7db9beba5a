"""One job from start to end: claim its run, do whatever is still to do, and say where things are."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from datetime import datetime, timezone
from functools import partial
from pathlib import Path

import torch

from sepconv_lab import runs, storage
from sepconv_lab.evaluation.submission import write_submission
from sepconv_lab.experiments.cluster import Team, join_team
from sepconv_lab.experiments.plan import Plan, make_plan
from sepconv_lab.experiments.publish import Publisher
from sepconv_lab.experiments.saved_runs import as_saved
from sepconv_lab.experiments.schema import Config
from sepconv_lab.experiments.score import ScoreBook, score_missing
from sepconv_lab.models import hardware
from sepconv_lab.models.architecture import Architecture
from sepconv_lab.models.checkpoint import load_model
from sepconv_lab.models.ensemble import Method
from sepconv_lab.runs.claim import Launch, claim
from sepconv_lab.runs.log import log_to_file
from sepconv_lab.runs.provenance import environment, package_digest
from sepconv_lab.tracking.tracker import Tracker

logger = logging.getLogger(__name__)


def execute(config: Config, launch: Launch, check: Callable[[Plan], None] | None = None) -> Path:
    """`check` may refuse the plan, before anything is written."""
    hardware.reuse_freed_memory()
    with join_team(config.trainer) as team, contextlib.ExitStack() as stack:
        plan = make_plan(config)
        hardware.choose_device(str(team.device))
        if check:
            check(plan)
        folder = team.share(stack.enter_context(_claim(plan, launch)) if team.leads else plan.folder)
        book = ScoreBook(plan, folder)
        publisher = Publisher(book, launch.group, launch.is_sweep) if team.leads else None
        must_train = team.share(plan.data is not None and not folder.model.exists())
        must_score = team.share(team.leads and any(map(book.missing, plan.benchmarks)))
        if plan.data and not must_train:
            logger.info("Already trained. To train again, add fresh=true.")
        if team.leads:
            _warn_of_other_code(folder)
        if team.leads and (must_train or must_score):
            _record_attempt(plan, folder, team)
        must_publish = publisher is not None and (must_train or must_score or publisher.is_behind())
        tracker = Tracker()
        if publisher and must_publish:
            tracker = stack.enter_context(publisher.open(is_trained=not must_train))
        if must_train:
            from sepconv_lab.experiments.train import train  # Late, since it brings Lightning.

            train(plan, folder, team, tracker)
        if team.share(must_publish or must_score or config.save_predictions == "middlebury"):
            method, module = _finished_method(plan, folder, team)
            with hardware.inference(team.device, plan.precision):
                score_missing(book, team, method, module)
                if publisher:
                    publisher.add_scores(tracker, method, team.device)
                if team.leads and config.save_predictions == "middlebury":
                    target = book.path(plan.ensemble).parent / "middlebury_submission.zip"
                    write_submission(partial(plan.ensemble.predict, method), config.data_root, target, team.device)
        if team.leads:
            _show(book)
    return folder.path


@contextlib.contextmanager
def _claim(plan: Plan, launch: Launch) -> Iterator[runs.RunFolder]:
    with claim(plan.config.run_root, plan.id, plan.name, launch, plan.config.fresh) as folder:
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
            yield folder


def _record_attempt(plan: Plan, folder: runs.RunFolder, team: Team) -> None:
    record = runs.read(folder.record)
    attempt = {
        "started": datetime.now(timezone.utc).isoformat(timespec="seconds"),
        "data_root": str(plan.config.data_root.resolve()),
        "code": package_digest(),
        **environment(team.device, team.size),
    }
    runs.write(folder.record, record | {"attempts": [*record["attempts"], attempt]})


def _warn_of_other_code(folder: runs.RunFolder) -> None:
    """Users' code is part of a run's identity. Ours is not, or every upgrade would lose every run."""
    if (attempts := runs.read(folder.record)["attempts"]) and attempts[0].get("code") != package_digest():
        commit = f" (commit {commit[:7]})" if (commit := attempts[0].get("git_commit")) else ""
        logger.warning("This run was started under other code of sepconv-lab%s. To redo it, add fresh=true.", commit)


def _finished_method(plan: Plan, folder: runs.RunFolder, team: Team) -> tuple[Method, torch.nn.Module | None]:
    """A trained model is read back from its file, so that the scores are those of what the user has."""
    if plan.scored:
        method, module = plan.scored.method, plan.scored.module
    else:
        assert plan.recipe is not None
        method = module = load_model(folder.model, plan.config.backend, **plan.recipe.objects())
    if module is not None:
        module.to(team.device)
    if plan.config.compile and isinstance(module, Architecture):
        module.compile_network()
    return method, module


def _show(book: ScoreBook) -> None:
    plan, lines = book.plan, []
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
        lines += [book.table(), "", f"Scores: {book.path(plan.ensemble)}"]
    if plan.data:
        lines.append(f"Model:  {book.folder.model}")
    text = "\n".join(["", *lines, f"Log:    {book.folder.log}"])
    logger.info("%s", text, extra={"file_only": True})
    print(text, flush=True)
