"""The authors' released checkpoints: recognised by their keys, and renamed to ours."""

import re
from collections.abc import Mapping

from torch import Tensor

from sepconv_lab.models.architecture import Architecture, Blueprint
from sepconv_lab.techniques.delayed_padding import DelayedPadding
from sepconv_lab.techniques.input_norm import InputNorm
from sepconv_lab.techniques.kernel_norm import KernelNorm
from sepconv_lab.techniques.network import Network


def plus_plus(architecture: type[Architecture]) -> Blueprint:
    return Blueprint(architecture, {}, [DelayedPadding(), InputNorm("joint_global"), Network(), KernelNorm()])


def _sepconv_names() -> dict[str, str]:
    names = {f"netConv{level + 1}": f"encoder.{level}" for level in range(5)}
    for index, head in enumerate(("Vertical1", "Vertical2", "Horizontal1", "Horizontal2")):
        names[f"netDeconv{5 - index}"] = f"decoder.{index}"
        names[f"netUpsample{5 - index}.1"] = f"after_upsampling.{index}"
        names[f"net{head}.7"] = f"head_outputs.{index}"
        names[f"net{head}"] = f"heads.{index}"
    return names


def _sepconv_plus_plus_names() -> dict[str, str]:
    names = {"netInput": "stem"}
    for index, head in enumerate(("Verone", "Vertwo", "Horone", "Hortwo")):
        names[f"netEncode.0.netVer.{index + 1}.netMain"] = f"encoder.{index}"
        names[f"netDecode.0.netHor.{3 - index}.netMain"] = f"residuals.{index}"
        names[f"netDecode.0.netVer.{index + 1}.netMain"] = f"decoder.{index}"
        names[f"net{head}.netMain.1"] = f"heads.{index}.0"
        names[f"net{head}.netMain.2"] = f"heads.{index}.1"
        names[f"net{head}.netMain.3"] = f"head_outputs.{index}"
    return names


def convert_released(
    architecture: type[Architecture], state: Mapping[str, Tensor]
) -> tuple[Blueprint, dict[str, Tensor]] | None:
    state = {re.sub(r"(^|\.)module(?=[A-Z])", r"\1net", str(key)): value for key, value in state.items()}
    if "netInput.weight" in state:
        blueprint, names, first_layer = plus_plus(architecture), _sepconv_plus_plus_names(), "netInput.weight"
    elif "netConv1.0.weight" in state:
        blueprint = Blueprint(architecture, {"size_multiple": 128})
        names, first_layer = _sepconv_names(), "netConv1.0.weight"
    else:
        return None
    # Only the first layer sees colours, so reordering its inputs turns a BGR model into an RGB one.
    state[first_layer] = state[first_layer].unflatten(1, (-1, 3)).flip(2).flatten(1, 2)

    def rename(key: str) -> str:
        prefix = next((prefix for prefix in names if key.startswith(prefix + ".")), None)
        return key if prefix is None else f"network.{names[prefix]}{key.removeprefix(prefix)}"

    return blueprint, {rename(key): value for key, value in state.items()}
