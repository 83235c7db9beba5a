"""All processes of a job must have the same settings, data and code. Each node may have its own copy of them."""

from typing import Any

from sepconv_lab.config.plan import Plan
from sepconv_lab.runs.provenance import package_digest
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.processes import ProcessGroup
from sepconv_lab.utils.storage import flattened


def check_agreement(plan: Plan, processes: ProcessGroup) -> None:
    if processes.size == 1:
        return
    first, *others = processes.gather(_described(plan))
    for rank, other in enumerate(others, 1):
        for name in first | other:
            if first.get(name) != other.get(name):
                raise InputError(
                    f"the processes differ in {name}: process 0 has {first.get(name)}, and process {rank} has "
                    f"{other.get(name)}. Give every node the same command, data and code"
                )


def _described(plan: Plan) -> dict[str, Any]:
    described: dict[str, Any] = {"their version of sepconv-lab": package_digest()}
    if plan.data:
        described["their training data"] = f"{plan.data.summary} ({plan.data.fingerprint[:8]})"
        described["their validation data"] = plan.validation_set
        described["trainer.val_check_interval"] = plan.config.trainer.val_check_interval
        described["trainer.log_every_n_steps"] = plan.config.trainer.log_every_n_steps
        described["trainer.accumulate_grad_batches"] = plan.config.trainer.accumulate_grad_batches
        described["checkpoint_every"] = plan.config.checkpoint_every
    for benchmark in plan.benchmarks:
        described[f"the benchmark {benchmark.name}"] = f"{len(benchmark.samples)} samples ({benchmark.fingerprint[:8]})"
    described["metrics"] = {name: metric.identity for name, metric in plan.metrics.items()}
    described["ensemble"] = plan.ensembles
    return described | dict(flattened(plan.identity))
