"""One job from start to end: claim its run, decide what is still to do, and then train, score and publish."""

import contextlib
import logging
from collections.abc import Callable
from dataclasses import replace

from sepconv_lab.config.plan import Plan
from sepconv_lab.config.planning import make_plan
from sepconv_lab.config.saved_runs import continuing_command
from sepconv_lab.config.schema import Config
from sepconv_lab.evaluation.table import score_table
from sepconv_lab.inference import devices
from sepconv_lab.jobs.agreement import check_agreement
from sepconv_lab.jobs.claim import Claim, claim_run
from sepconv_lab.jobs.launch import join_process_group
from sepconv_lab.jobs.revisions import as_this_code_makes_it
from sepconv_lab.ops import triton_guard
from sepconv_lab.runs.folder import came_apart, fall_from_best, read
from sepconv_lab.runs.lock import Launch
from sepconv_lab.utils.errors import OutOfTimeError
from sepconv_lab.utils.memory import reuse_freed_memory
from sepconv_lab.utils.processes import ProcessGroup

logger = logging.getLogger(__name__)


def execute(config: Config, launch: Launch, check: Callable[[Plan], None] | None = None) -> Plan:
    """`check` may refuse the plan, before anything is written."""
    reuse_freed_memory()
    with join_process_group(config.trainer) as processes, triton_guard.following(config.backend):
        plan = make_plan(config)
        devices.choose_device(str(processes.device))
        check_agreement(plan, processes)
        plan = _with_revision(plan, processes)
        if check:
            check(plan)
        try:
            if plan.weights_from and processes.broadcast(plan.needs_weights):
                trained = _carry_out(plan.weights_from, launch, processes)
                plan = replace(plan, weights_from=trained)
            return _carry_out(plan, launch, processes)
        except OutOfTimeError as stop:  # It was asked for, and so is no failure.
            if processes.is_rank_zero:
                command = continuing_command(plan.config, plan.trained_plan.folder.path)
                logger.warning("Stopped: %s. The same command continues from there, and so does: %s", stop, command)
            return plan


def _with_revision(plan: Plan, processes: ProcessGroup) -> Plan:
    """The first process finds it, since it may write the run's record before another has read it."""
    if processes.is_rank_zero:
        plan = as_this_code_makes_it(plan)
    identity = processes.broadcast(plan.trained_plan.identity)
    if plan.weights_from:
        return replace(plan, weights_from=replace(plan.weights_from, identity=identity))
    return replace(plan, identity=identity)


def _carry_out(plan: Plan, launch: Launch, processes: ProcessGroup) -> Plan:
    with contextlib.ExitStack() as stack:
        # The first process alone touches the run's folder and W&B. It decides, and tells the others.
        claim = Claim.idle(plan)
        if processes.is_rank_zero:
            claim = stack.enter_context(claim_run(plan, launch, processes))
        work = processes.broadcast(claim.work)
        plan = replace(plan, named_folder=work.folder.path)

        # Lightning and torchmetrics take seconds to import, which a finished run is spared.
        if work.borrows or work.trains or work.validates:
            from sepconv_lab import train

            if work.trains:
                train.train(plan, processes, claim.tracker, claim.heartbeat)
                claim.heartbeat.update(seconds_left=None)
            if work.borrows:
                processes.on_rank_zero(train.borrow_weights, plan)
            if work.validates:
                train.validate_again(plan, processes)
            processes.barrier()  # The first process has written the weights that all of them score.

        if work.scores or work.publishes:
            from sepconv_lab.evaluate import evaluate

            method = evaluate(plan, processes)
            if claim.publisher:
                with devices.inference(processes.device, plan.scoring_precision):
                    claim.publisher.add_scores(claim.tracker, method, processes.device)

        if processes.is_rank_zero:
            _show(plan)
    return plan


def _show(plan: Plan) -> None:
    curves = read(plan.folder.curves)
    if came_apart(curves):
        logger.warning(
            "This training came apart: it ended %.1f dB below its validation at step %d.",
            *fall_from_best(curves["points"]),
        )
    for benchmark in plan.benchmarks:
        plan.store.bring_to_front(benchmark)
        count = len(benchmark.samples)
        missing = benchmark.published_count - count
        if missing:
            logger.warning(
                "%s has %d samples, not %d: %s, so these are not its published scores",
                benchmark.name,
                count,
                benchmark.published_count,
                f"{missing} are missing" if missing > 0 else "there are too many",
            )

    lines = [""]
    if plan.benchmarks:
        label = plan.scored.label if plan.scored else "model"
        lines += [score_table(plan.store, plan.benchmarks, label), "", f"Scores: {plan.results}"]
    if plan.spec:
        lines.append(f"Model:  {plan.folder.model}")
    lines.append(f"Log:    {plan.folder.log}")
    text = "\n".join(lines)
    logger.info("%s", text, extra={"file_only": True})
    print(text, flush=True)
