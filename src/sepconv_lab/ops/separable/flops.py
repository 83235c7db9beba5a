"""Lets torch's `FlopCounterMode` count the operator.

Importing the counter imports Triton. That would add 0.17 seconds to every start, and would fix `TRITON_INTERPRET`
before a program can set it. A counter copies the formulas when it is made, so they cannot be added on first use either.
So `register_flop_formula` is called as soon as something else imports it.
"""

import importlib.util
import sys
from types import ModuleType
from typing import Any

import torch

_COUNTER = "torch.utils.flop_counter"


def register() -> None:
    if _COUNTER in sys.modules:
        _add_formulas(sys.modules[_COUNTER])
    else:
        sys.meta_path.insert(0, _AfterImport())


def _flops(image: torch.Size, kernel: torch.Size) -> int:
    """One multiply-add for each channel and each weight of the 2-D kernel."""
    return 2 * image[1] * kernel[1] * kernel.numel()


def _add_formulas(counter: ModuleType) -> None:
    formula, ops = counter.register_flop_formula, torch.ops.sepconv_lab
    formula(ops.filter)(lambda images, kernels, *_, **__: len(images) * _flops(images[0], kernels[0]))
    formula(ops.kernel_gradients)(lambda image, kernel, *_, **__: 2 * _flops(image, kernel))
    formula(ops.image_gradient)(lambda image, kernel, *_, **__: _flops(image, kernel))


class _AfterImport:
    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if name != _COUNTER:
            return None
        sys.meta_path.remove(self)
        spec: Any = importlib.util.find_spec(name)
        execute = spec.loader.exec_module

        def execute_and_add(module: ModuleType) -> None:
            execute(module)
            _add_formulas(module)

        spec.loader.exec_module = execute_and_add
        return spec
