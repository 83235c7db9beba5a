"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each layer's gradient statistics.

In short trainings it gets further than AdaMax. Layers of one shape are updated together, because on a
network this small the number of calls matters more than their arithmetic.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

_MOMENTUM, _MEMORY = 0.9, 0.97
# Eigenvectors cost the cube of a layer's width. Wider ones take plain Adam, at a share of the learning rate.
_MOST_INPUTS, _ADAM_SHARE = 32 * 3 * 3, 0.3


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                by_shape, others = defaultdict[torch.Size, list[Tensor]](list), list[Tensor]()
                for parameter in group["params"]:
                    is_narrow_conv = parameter.ndim == 4 and parameter[0].numel() <= _MOST_INPUTS
                    (by_shape[parameter.shape] if is_narrow_conv else others).append(parameter)
                self._adam(others, group["lr"] * _ADAM_SHARE)
                for layers in by_shape.values():
                    self._soap(layers, group["lr"])
        return loss

    def _adam(self, parameters: list[Any], lr: float) -> None:
        for each in parameters:
            if not self.state[each]:
                self.state[each] = {
                    "step": each.new_zeros(()),
                    "mean": torch.zeros_like(each),
                    "square": torch.zeros_like(each),
                }
            self.state[each]["step"] = self.state[each]["step"].to(each.device)  # Loading leaves it on the CPU.
        steps, means, squares = ([self.state[each][key] for each in parameters] for key in ("step", "mean", "square"))
        # The fused kernel walks memory, so a gradient must be laid out like its parameter.
        grads = [
            each.grad if each.grad.stride() == each.stride() else torch.empty_like(each).copy_(each.grad)
            for each in parameters
        ]
        settings: dict[str, Any] = {"amsgrad": False, "weight_decay": 0, "eps": 1e-8, "maximize": False}
        adam(parameters, grads, means, squares, [], steps, fused=True, beta1=_MOMENTUM, beta2=0.99, lr=lr, **settings)

    def _soap(self, layers: list[Any], lr: float) -> None:
        """The state of all of them is kept under the first."""
        grad = torch.stack([layer.grad.permute(0, 2, 3, 1).flatten(1) for layer in layers])  # [layer, output, input]
        state = self.state[layers[0]]
        if not state:
            state |= {"count": 0, "mean": torch.zeros_like(grad), "square": torch.zeros_like(grad)}
            state |= {"outputs": grad @ grad.mT, "inputs": grad.mT @ grad}
        state["count"] += 1
        state["outputs"].baddbmm_(grad, grad.mT, beta=_MEMORY, alpha=1 - _MEMORY)
        state["inputs"].baddbmm_(grad.mT, grad, beta=_MEMORY, alpha=1 - _MEMORY)
        # The basis drifts ever more slowly, so it is renewed ever less often.
        if state["count"] < 4 or state["count"] % (20 if state["count"] < 400 else 40) == 10:
            state["left"], state["right"] = _eigenvectors(state["outputs"]), _eigenvectors(state["inputs"])
        left, right = state["left"], state["right"]
        state["mean"].lerp_(grad, 1 - _MOMENTUM)
        state["square"].lerp_((left.mT @ grad @ right).square_(), 1 - _MEMORY)
        scale = (state["square"] / (1 - _MEMORY ** state["count"])).sqrt_().add_(1e-10)
        # Clamped, because just after the basis changes, `square` still describes the old one.
        update = left @ (left.mT @ state["mean"] @ right).div_(scale).clamp_(-2, 2) @ right.mT
        for layer, change in zip(layers, update, strict=True):
            layer.permute(0, 2, 3, 1).sub_(change.view(len(layer), *layer.shape[2:], -1), alpha=lr)


def _eigenvectors(statistics: Tensor) -> Tensor:
    """On the CPU, which every device can reach and which is quicker for small matrices."""
    scaled = (statistics / (statistics.amax((1, 2), keepdim=True) + 1e-30)).nan_to_num(0, 0, 0).cpu()
    scaled += 1e-6 * torch.eye(scaled.shape[1])
    try:
        vectors = torch.linalg.eigh(scaled)[1]
    except torch.linalg.LinAlgError:  # Dead units make many equal eigenvalues.
        vectors = torch.linalg.eigh(scaled.double())[1].float()
    return vectors.contiguous().to(statistics.device)
