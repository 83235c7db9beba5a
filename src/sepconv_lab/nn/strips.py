"""Making a large frame a few rows at a time in inference, so that its intermediate maps never exist whole.

Strips are right only if a row depends on no more of its neighbours than they overlap by. That is known of the code
that we released, and of a hook that states its `kernel_reach`. Any other code is given the whole frame.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

from sepconv_lab.nn.compiling import Compiled
from sepconv_lab.nn.component import is_built_in
from sepconv_lab.ops.derivatives import is_transformed
from sepconv_lab.utils.source import PACKAGE, package_edits

MakeRows = Callable[[slice], Sequence[Tensor]]  # From some rows to [B, C, rows, W] maps of them.
UseRows = Callable[[Sequence[Tensor], slice], Tensor]  # From such maps, and their rows, to that part of the result.

_MODEL_FOLDERS = "architectures/", "motion/", "nn/", "techniques/"
_wants_whole_frames = ContextVar("wants_whole_frames", default=False)


def _first_map(maps: Sequence[Tensor], _rows: slice) -> Tensor:
    return maps[0]


def in_strips(make: MakeRows, height: int, step: int, overlap: int = 0, use: UseRows = _first_map) -> Tensor:
    """Returns `use(make(rows), rows)` for all rows, `step` at a time. A row may depend on `overlap` either side."""
    if torch.compiler.is_exporting() or height <= step:
        return use(make(slice(0, height)), slice(0, height))
    strips = []
    for top in range(0, height, step):
        bottom = min(top + step, height)
        first = max(top - overlap, 0)
        maps = make(slice(first, min(bottom + overlap, height)))
        strips.append(use([strip[:, :, top - first : bottom - first] for strip in maps], slice(top, bottom)))
        del maps  # Or two strips would be held at once.
    return torch.cat(strips, 2)


@contextlib.contextmanager
def whole_frames() -> Iterator[None]:
    """Inside, every model takes its plain path, and so has a plan."""
    token = _wants_whole_frames.set(True)
    try:
        yield
    finally:
        _wants_whole_frames.reset(token)


def is_plain_inference(model: nn.Module) -> bool:
    """Whether nothing needs the model's plan: no loss, and no graph that is being traced."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or is_transformed() or _wants_whole_frames.get():
        return False
    return not (torch.is_grad_enabled() and any(weight.requires_grad for weight in model.parameters()))


def has_released_methods(module: nn.Module) -> bool:
    """Whether nobody has edited, overridden, patched, wrapped or hooked any of this module's own methods."""
    if module._forward_hooks or module._forward_pre_hooks:
        return False
    for name, value in vars(module).items():
        if isinstance(value, Compiled) and inspect.ismethod(value.function):  # It changes nothing in inference.
            continue
        if callable(value) and inspect.isfunction(inspect.getattr_static(type(module), name, None)):
            return False
    return not _has_edited_source() and all(map(_is_released_class, type(module).__mro__))


def _is_released_class(cls: type) -> bool:
    if not is_built_in(cls):
        return cls.__module__.partition(".")[0] in ("torch", "builtins")
    methods = filter(inspect.isfunction, vars(cls).values())
    return all(method.__code__.co_filename.startswith(str(PACKAGE)) for method in methods)


def _has_edited_source() -> bool:
    return any(name.startswith(_MODEL_FOLDERS) for name in package_edits())


def is_unedited(model: Any) -> bool:
    """Whether an architecture has the released methods, and the very layers that its settings make."""
    layers = _layers(model)
    if not all(map(has_released_methods, layers.values())):
        return False
    architecture: Any = type(model)
    return _described(layers) == _as_built(architecture, tuple(model.settings.items()))


def _layers(model: nn.Module) -> dict[str, nn.Module]:
    """Techniques state their own reach, and an estimator always sees whole frames."""
    others = "techniques", "estimator"
    return {name: layer for name, layer in model.named_modules() if name.partition(".")[0] not in others}


def _described(layers: dict[str, nn.Module]) -> list[tuple[str, type, str]]:
    return [(name, type(layer), layer.extra_repr()) for name, layer in layers.items()]


@functools.cache
def _as_built(architecture: type[nn.Module], settings: tuple[tuple[str, Any], ...]) -> list[tuple[str, type, str]]:
    with torch.random.fork_rng([]), torch.device("meta"):
        return _described(_layers(architecture(**dict(settings))))
