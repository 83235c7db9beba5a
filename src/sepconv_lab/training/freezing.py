"""Weights that do not learn: those of `freeze=`, and those of a loss."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

from torch import Tensor, nn

from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.tensor_files import PREFIX


def freeze(model: nn.Module, patterns: Sequence[str]) -> None:
    """Each is the name of a module or a weight, and may hold `*`."""
    parts: dict[str, nn.Module | nn.Parameter] = {**dict(model.named_modules()), **dict(model.named_parameters())}
    del parts[""]  # The model itself.
    for pattern in patterns:
        matches = [part for name, part in parts.items() if fnmatchcase(name, pattern)]
        if not matches:
            raise InputError(f"freeze={pattern}: the model has no such part; it has {', '.join(_main_parts(model))}")
        for part in matches:
            part.requires_grad_(False)
            if isinstance(part, nn.Module):
                part.eval()  # Its running statistics stay too. Lightning keeps each module's mode.
    if not any(weight.requires_grad for weight in model.parameters()):
        raise InputError("freeze leaves nothing to train" if patterns else "the model has no weights to train")


def _main_parts(model: nn.Module) -> list[str]:
    names = []
    for weight_name, _ in model.named_parameters():
        owners = weight_name.split(".")[:-1]
        names.append(".".join(owners[:2]) or weight_name)
    return list(dict.fromkeys(names))[:20]


def leave_fixed_weights_out_of_checkpoints(module: nn.Module) -> None:
    """Those outside the model that never change: VGG's are not ours to hand on."""
    module.register_state_dict_post_hook(_drop_fixed_weights)
    module.register_load_state_dict_pre_hook(_keep_fixed_weights)


def _fixed_weights(module: nn.Module, prefix: str) -> dict[str, Tensor]:
    fixed: dict[str, Tensor] = {}
    for key, weight in module.named_parameters():
        if not weight.requires_grad and not key.startswith(PREFIX):
            fixed[prefix + key] = weight
    return fixed


def _drop_fixed_weights(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for key in _fixed_weights(module, prefix):
        state.pop(key, None)


def _keep_fixed_weights(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    state.update(_fixed_weights(module, prefix))
