"""`freeze=`: parts of a model that keep their weights."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

from torch import nn

from sepconv_lab.errors import InputError


def freeze(model: nn.Module, patterns: Sequence[str]) -> None:
    """Each is the name of a module or a weight, and may hold `*`."""
    parts: dict[str, nn.Module | nn.Parameter] = {**dict(model.named_modules()), **dict(model.named_parameters())}
    for pattern in patterns:
        if not (matches := [part for name, part in parts.items() if name and fnmatchcase(name, pattern)]):
            names = dict.fromkeys(".".join(name.split(".")[:-1][:2]) or name for name, _ in model.named_parameters())
            raise InputError(f"freeze={pattern}: the model has no such part; it has {', '.join(list(names)[:20])}")
        for part in matches:
            part.requires_grad_(False)
            if isinstance(part, nn.Module):
                part.eval()  # Its running statistics stay too. Lightning keeps each module's mode.
    if not any(each.requires_grad for each in model.parameters()):
        raise InputError("freeze leaves nothing to train" if patterns else "the model has no weights to train")
