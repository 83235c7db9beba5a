"""The authors' released checkpoints: recognised by their keys, and renamed to ours."""

import re
from collections.abc import Mapping

from torch import Tensor

from sepconv_lab.checkpoints.model_config import ModelConfig
from sepconv_lab.checkpoints.released import take_weights
from sepconv_lab.nn.architecture import Architecture, Release
from sepconv_lab.techniques.delayed_padding import DelayedPadding
from sepconv_lab.techniques.input_norm import InputNorm
from sepconv_lab.techniques.kernel_norm import KernelNorm
from sepconv_lab.techniques.network import Network


def plus_plus(architecture: type[Architecture]) -> ModelConfig:
    return ModelConfig(architecture, {}, [DelayedPadding(), InputNorm("joint_global"), Network(), KernelNorm()])


_HEADS = ("Vertical1", "Vertical2", "Horizontal1", "Horizontal2")
_NEWER_HEADS = ("Verone", "Vertwo", "Horone", "Hortwo")
_TERMS = "SepConv: by Simon Niklaus and co-authors, for non-commercial use only"
RELEASES = {
    "sepconv_plus_plus": Release("SepConv++", _TERMS, "http://content.sniklaus.com/resepconv/network-paper.pytorch"),
    "sepconv_l1": Release("SepConv", _TERMS, "http://content.sniklaus.com/sepconv/network-l1.pytorch"),
    "sepconv_lf": Release("SepConv, for looks", _TERMS, "http://content.sniklaus.com/sepconv/network-lf.pytorch"),
}


def trunk_renames(ours: str, prefix: str) -> list[tuple[str, str]]:
    """For the U-Net of 2017, which later methods took over with its names."""
    renames = [(rf"^{ours}\.encoder\.{level}", f"{prefix}Conv{level + 1}") for level in range(5)]
    for index in range(4):
        renames.append((rf"^{ours}\.decoder\.{index}", f"{prefix}Deconv{5 - index}"))
        renames.append((rf"^{ours}\.after_upsampling\.{index}", f"{prefix}Upsample{5 - index}.1"))
    return renames


def _renames() -> list[tuple[str, str]]:
    renames = trunk_renames("network", "net")
    for index, head in enumerate(_HEADS):
        renames += [(f"^network.head_outputs.{index}", f"net{head}.7"), (f"^network.heads.{index}", f"net{head}")]
    return renames


def _newer_renames() -> list[tuple[str, str]]:
    renames = [("^network.stem", "netInput")]
    for index, head in enumerate(_NEWER_HEADS):
        renames += [
            (f"^network.encoder.{index}", f"netEncode.0.netVer.{index + 1}.netMain"),
            (f"^network.residuals.{index}", f"netDecode.0.netHor.{3 - index}.netMain"),
            (f"^network.decoder.{index}", f"netDecode.0.netVer.{index + 1}.netMain"),
            (f"^network.heads.{index}.0", f"net{head}.netMain.1"),
            (f"^network.heads.{index}.1", f"net{head}.netMain.2"),
            (f"^network.head_outputs.{index}", f"net{head}.netMain.3"),
        ]
    return renames


def with_net_for_module(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Niklaus's files have either spelling."""
    return {re.sub(r"(^|\.)module(?=[A-Z])", r"\1net", key): value for key, value in state.items()}


def from_bgr(weight: Tensor) -> Tensor:
    """If only the first layer sees colours, reordering its inputs turns a BGR model into an RGB one."""
    return weight.unflatten(1, (-1, 3)).flip(2).flatten(1, 2)


def convert_released(
    architecture: type[Architecture], state: Mapping[str, Tensor]
) -> tuple[ModelConfig, dict[str, Tensor]] | None:
    state = with_net_for_module(state)
    if any(key.startswith(("netInput.", "netEncode.0")) for key in state):
        model_config, weights = take_weights("SepConv++", plus_plus(architecture), state, _newer_renames())
        first_layer = "network.stem.weight"
    elif "netConv1.0.weight" in state and not any(".conv3x3." in key for key in state):  # Those are EDSC's.
        model_config, weights = take_weights(
            "SepConv", ModelConfig(architecture, {"size_multiple": 128}), state, _renames()
        )
        first_layer = "network.encoder.0.0.weight"
    else:
        return None
    return model_config, weights | {first_layer: from_bgr(weights[first_layer])}
