"""The program. A command becomes a config, a run, a fit, scores and a report, in that order.

Imports that bring torch come late, so that `--cfg job` and a typing mistake are quick, and so do those that bring
Lightning, which a finished run is spared.
"""

from __future__ import annotations

import contextlib
import dataclasses
from typing import TYPE_CHECKING

from omegaconf import DictConfig, OmegaConf

from sepconv_lab.config.compose import run_hydra
from sepconv_lab.config.schema import Config
from sepconv_lab.jobs import outcomes, side_by_side
from sepconv_lab.runs.lock import Launch
from sepconv_lab.utils.errors import OutOfTimeError
from sepconv_lab.utils.startup import share_the_cores

if TYPE_CHECKING:
    from sepconv_lab.jobs.store import Run
    from sepconv_lab.utils.processes import ProcessGroup


def main(arguments: list[str]) -> None:
    """Has Hydra compose the command, and call `run_job` once, or once for each job of a sweep."""
    OmegaConf.register_new_resolver("jobs_at_once", side_by_side.jobs_at_once, replace=True)
    run_hydra(run_job, arguments)


def run_job(composed: DictConfig) -> float | None:
    """Returns the validation PSNR, for a sweeper that chooses its next job by it."""
    job = outcomes.current_job(composed)
    with job.recording_failure():
        config = job.checked_config()
        share_the_cores()
        from sepconv_lab.jobs import preview, processes, store

        if config.dry_run:
            preview.preview([([], store.checked_run(config, job.check))])
            return None
        launch = job.launch(config)
        count = processes.count_to_start(config.trainer)
        if count <= 1:
            run = run_experiment(config, launch, job.check)
        else:  # Bad input is reported once, and caches are filled, before each worker calls `run_experiment`.
            run = store.checked_run(config, job.check)
            run = dataclasses.replace(run, folder=processes.run_workers(count, config, launch))
        job.report(run)
    return job.score


def run_experiment(config: Config, launch: Launch, check: outcomes.Check | None = None) -> Run:
    """Does whatever the config's run still lacks. Each process of a job calls this."""
    from sepconv_lab.experiment.building import make_experiment
    from sepconv_lab.jobs import store
    from sepconv_lab.jobs.processes import check_agreement, joined

    with joined(config) as processes:
        experiment = make_experiment(config)
        check_agreement(experiment, processes)
        run = store.find_run(experiment, processes)
        if check:
            check(run)
        try:
            if run.weights_from and processes.broadcast(run.needs_weights):  # It differs from that only in scoring.
                run = dataclasses.replace(run, weights_from=complete(run.weights_from, launch, processes))
            return complete(run, launch, processes)
        except OutOfTimeError as stop:  # It was asked for, and so is no failure.
            if processes.is_rank_zero:
                store.say_how_to_continue(run, stop)
            return run


def complete(run: Run, launch: Launch, processes: ProcessGroup) -> Run:
    """Fits, scores and publishes a run, as far as that has not been done."""
    from sepconv_lab.jobs.claim import Claim, claim_run, show_results

    with contextlib.ExitStack() as stack:
        # The first process alone touches the run's folder and W&B. It decides what is left, and tells the others.
        claim = Claim.idle(run)
        if processes.is_rank_zero:
            claim = stack.enter_context(claim_run(run, launch, processes))
        work = processes.broadcast(claim.work)
        run = dataclasses.replace(run, folder=work.folder)
        experiment = run.experiment

        if work.trains or work.borrows or work.validates:
            from sepconv_lab import evaluate, train  # Both now: a file that is saved during the fit must not score it.

            if work.trains:
                train.train(experiment, run.folder, processes, claim.tracker, claim.heartbeat)
            if work.borrows:
                processes.on_rank_zero(train.borrow_weights, experiment, run.trained.folder, run.folder)
            if work.validates:
                train.validate_again(experiment, run.folder, processes)
            processes.barrier()  # The first process has written the weights that all of them score.

        if work.scores or work.publishes:
            from sepconv_lab import evaluate

            method = evaluate.evaluate(experiment, run.store, processes)
            if claim.publisher:
                claim.publisher.add_scores(claim.tracker, method, processes.device)

        if processes.is_rank_zero:
            show_results(run)
    return run
