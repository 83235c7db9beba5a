"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each layer's gradient statistics.

In short trainings it gets further than AdaMax. Layers of one shape are updated together, because on a
network this small the number of calls matters more than their arithmetic.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

_MOMENTUM, _MEMORY = 0.9, 0.97
# Eigenvectors cost the cube of a layer's width. Wider ones take plain Adam, at a share of the learning rate.
_MOST_INPUTS, _ADAM_SHARE = 32 * 3 * 3, 0.3
_STATISTICS_EVERY = 4  # Steps, in `FactoredSoap`.


class Soap(torch.optim.Optimizer):
    most_inputs: float = _MOST_INPUTS

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float = 0.0) -> None:
        super().__init__(parameters, {"lr": lr})
        self.weight_decay = weight_decay  # Decoupled, as in AdamW.
        self._stacks: dict[Any, tuple[Tensor, list[Tensor]]] = {}

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                by_shape, others = defaultdict[torch.Size, list[Tensor]](list), list[Tensor]()
                for parameter in group["params"]:
                    if parameter.grad is None:  # Unused in this step. Layers of one shape must stay together.
                        parameter.grad = torch.zeros_like(parameter)
                    shape = parameter.shape
                    is_narrow_conv = len(shape) == 4 and shape[1] * shape[2] * shape[3] <= self.most_inputs
                    (by_shape[shape] if is_narrow_conv else others).append(parameter)
                if self.weight_decay:
                    torch._foreach_mul_(group["params"], 1 - group["lr"] * self.weight_decay)
                self._adam(others, group["lr"] * _ADAM_SHARE)
                for layers in by_shape.values():
                    self._soap(layers, group["lr"])
        return loss

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        for parameter, state in self.state.items():
            if "step" in state:
                state["step"] = state["step"].to(parameter.device)  # Loading leaves it on the CPU.
            elif "mean" in state:  # Format 1 first kept it outside the eigenbasis.
                state["turned_mean"] = state["left"].mT @ state.pop("mean") @ state["right"]

    def _adam(self, parameters: list[Any], lr: float) -> None:
        states = [self.state[each] for each in parameters]
        for each, state in zip(parameters, states, strict=True):
            if not state:
                state |= {"step": each.new_zeros(()), "mean": torch.zeros_like(each), "square": torch.zeros_like(each)}
        steps, means, squares = ([state[key] for state in states] for key in ("step", "mean", "square"))
        # The fused kernel walks memory, so a gradient must be laid out like its parameter.
        grads = [
            each.grad if each.grad.stride() == each.stride() else torch.empty_like(each).copy_(each.grad)
            for each in parameters
        ]
        settings: dict[str, Any] = {"amsgrad": False, "weight_decay": 0, "eps": 1e-8, "maximize": False}
        fused = bool(parameters) and parameters[0].device.type in ("cpu", "cuda", "mps", "xpu")
        adam(parameters, grads, means, squares, [], steps, fused=fused, beta1=_MOMENTUM, beta2=0.99, lr=lr, **settings)

    def _stack(self, layers: list[Any]) -> tuple[Tensor, list[Tensor]]:
        """Room for [layer, output, input], and a view of it in each layer's own shape."""
        outputs, inputs, *taps = layers[0].shape
        if (key := (len(layers), layers[0].shape, layers[0].device, layers[0].dtype)) not in self._stacks:
            memory = layers[0].new_empty(len(layers), outputs, *taps, inputs)
            self._stacks[key] = memory.flatten(2), list(memory.movedim(-1, 2))
        return self._stacks[key]

    def _soap(self, layers: list[Any], lr: float) -> None:
        """The state of all of them is kept under the first."""
        (grad, views), state = self._stack(layers), self.state[layers[0]]
        torch._foreach_copy_(views, [layer.grad for layer in layers])
        if not state:
            state |= {"count": 0, "turned_mean": torch.zeros_like(grad), "square": torch.zeros_like(grad)}
            state |= {"outputs": grad @ grad.mT, "inputs": grad.mT @ grad}
        state["count"] += 1
        count, transposed = state["count"], grad.mT
        state["outputs"].baddbmm_(grad, transposed, beta=_MEMORY, alpha=1 - _MEMORY)
        state["inputs"].baddbmm_(transposed, grad, beta=_MEMORY, alpha=1 - _MEMORY)
        if _renews_basis(count):
            mean = state["left"] @ state["turned_mean"] @ state["right"].mT if count > 1 else state["turned_mean"]
            state["left"], state["right"] = _eigenvectors(state["outputs"]), _eigenvectors(state["inputs"])
            state["turned_mean"] = state["left"].mT @ mean @ state["right"]
        left, right = state["left"], state["right"]
        torch.bmm(left.bmm(_adam_direction(state, left.mT.bmm(grad).bmm(right))), right.mT, out=grad)
        torch._foreach_add_(layers, views, alpha=-lr)


class FactoredSoap(Soap):
    """One basis for each of a convolution's outputs, taps and inputs, where `Soap` has one for taps and inputs.

    That is about a sixth of the arithmetic, so it serves layers of any width.
    """

    most_inputs = math.inf

    def _soap(self, layers: list[Any], lr: float) -> None:
        (grad, views), state = self._stack(layers), self.state[layers[0]]
        torch._foreach_copy_(views, [layer.grad for layer in layers])
        if not state:
            sizes = layers[0].shape[0], layers[0][0, 0].numel(), layers[0].shape[1]
            state |= {"count": 0, "turned_mean": torch.zeros_like(grad), "square": torch.zeros_like(grad)}
            state["statistics"] = [grad.new_zeros(len(layers), size, size) for size in sizes]
            state["bases"] = [torch.eye(size).to(grad).repeat(len(layers), 1, 1) for size in sizes]
        state["count"] += 1
        every = 1 if state["count"] < 100 else _STATISTICS_EVERY
        turned = grad
        for basis, statistics in zip(state["bases"][::-1], state["statistics"][::-1], strict=True):
            turned = turned.view(len(layers), -1, basis.shape[1]).mT
            if state["count"] % every == 0:  # Turning the other axes leaves this one's statistics as they are.
                statistics.baddbmm_(turned, turned.mT, beta=_MEMORY**every, alpha=1 - _MEMORY**every)
            turned = basis.mT.bmm(turned)
        if _renews_basis(state["count"]):
            mean = _turn(state["turned_mean"], [each.mT for each in state["bases"]])
            state["bases"] = list(map(_eigenvectors, state["statistics"]))
            state["turned_mean"], turned = _turn(mean, state["bases"]), _turn(grad, state["bases"])
        grad.copy_(_turn(_adam_direction(state, turned.view_as(grad)), [each.mT for each in state["bases"]]))
        torch._foreach_add_(layers, views, alpha=-lr)


def _turn(stack: Tensor, bases: list[Tensor]) -> Tensor:
    """Each product takes the last axis and leaves it first, so the axes end in their order with no copy.

    The other way round, the taps' product would have rows of nine, which BLAS makes several times more slowly.
    """
    turned = stack
    for basis in reversed(bases):
        turned = basis.mT.bmm(turned.view(len(stack), -1, basis.shape[1]).mT)
    return turned.view_as(stack)


def _renews_basis(count: int) -> bool:
    """The basis drifts ever more slowly, so it is renewed ever less often."""
    return count < 4 or count % (20 if count < 400 else 40) == 10


def _adam_direction(state: dict[str, Any], turned: Tensor) -> Tensor:
    """From a gradient in the eigenbasis, which it overwrites."""
    state["turned_mean"].lerp_(turned, 1 - _MOMENTUM)
    state["square"].lerp_(turned.square_(), 1 - _MEMORY)
    scale = torch.div(state["square"], 1 - _MEMORY ** state["count"], out=turned).sqrt_().add_(1e-10)
    # Clamped, because just after the basis changes, `square` still describes the old one.
    return torch.div(state["turned_mean"], scale, out=scale).clamp_(-2, 2)


def _eigenvectors(statistics: Tensor) -> Tensor:
    """On the CPU, which every device can reach and which is quicker for small matrices."""
    scaled = (statistics / (statistics.amax((1, 2), keepdim=True) + 1e-30)).nan_to_num(0, 0, 0).cpu()
    scaled += 1e-6 * torch.eye(scaled.shape[1])
    try:
        vectors = torch.linalg.eigh(scaled)[1]
    except torch.linalg.LinAlgError:  # Dead units make many equal eigenvalues.
        vectors = torch.linalg.eigh(scaled.double())[1].float()
    return vectors.contiguous().to(statistics.device)
