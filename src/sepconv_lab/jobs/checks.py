"""What is checked once for a whole command, before its first job trains."""

from collections.abc import Sequence

from sepconv_lab.config.command import Command
from sepconv_lab.config.devices import own_device
from sepconv_lab.config.plan import Plan
from sepconv_lab.config.saved_runs import refuse_changes
from sepconv_lab.jobs.ignored_keys import refuse_ignored_keys
from sepconv_lab.utils.errors import InputError


def check_plans(command: Command, plans: Sequence[Plan], is_remote: bool = False, searches: bool = False) -> None:
    refuse_ignored_keys(command, plans)
    only_continues = command.keys.keys() <= {"accept_changes", "code_path"}
    tried = set()
    for plan in plans:
        if plan.config.from_run and only_continues and not plan.named_folder:
            refuse_changes(plan.config.from_run, plan.identity)
        if searches and not plan.validation_set:
            raise InputError("a search needs a validation score: train, with validation_crops and a validation_share")

        kind = repr(plan.identity | {"seed": None})
        if not is_remote and kind not in tried and plan.needs_weights and _is_customised(plan):
            from sepconv_lab.jobs.trial import trial_step  # Late, since it brings Lightning.

            trial_step(plan, own_device(plan.config.trainer))
            tried.add(kind)


def _is_customised(plan: Plan) -> bool:
    """Whether it has anything that our own tests cannot have tried."""
    config = plan.config
    spec = plan.training
    unusual_settings = [
        spec.init,
        spec.callbacks,
        spec.loggers,
        spec.loss.settings,
        spec.scheduler,
        spec.augmentation,
        config.freeze,
        config.optimizer.others,
        config.trainer.others.get("deterministic"),
    ]
    targets = config.data.target, config.loss["_target_"]
    has_outside_target = not all(target.startswith("sepconv_lab.") for target in targets)
    return spec.has_users_code or has_outside_target or any(unusual_settings)
