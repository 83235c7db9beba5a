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

from sepconv_lab.runs import migrations

_MOMENTUM = 0.9
_MEMORY = 0.97
# Eigenvectors cost the cube of a layer's width. Wider ones take plain Adam, at a share of the learning rate.
_MOST_INPUTS = 32 * 3 * 3
_ADAM_SHARE = 0.3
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
                by_shape, others = self._sorted(group["params"])
                if self.weight_decay:
                    torch._foreach_mul_(group["params"], 1 - group["lr"] * self.weight_decay)
                self._adam(others, group["lr"] * _ADAM_SHARE)
                for layers in by_shape.values():
                    self._soap(layers, group["lr"])
        return loss

    def _sorted(self, parameters: list[Tensor]) -> tuple[dict[torch.Size, list[Tensor]], list[Tensor]]:
        """The convolutions that are narrow enough, by their shapes, and all else."""
        by_shape = defaultdict(list)
        others = []
        for parameter in parameters:
            if parameter.grad is None:  # Unused in this step. Layers of one shape must stay together.
                parameter.grad = torch.zeros_like(parameter)
            if parameter.ndim == 4 and math.prod(parameter.shape[1:]) <= self.most_inputs:
                by_shape[parameter.shape].append(parameter)
            else:
                others.append(parameter)
        return by_shape, others

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        for parameter, state in self.state.items():
            migrations.soap_state(state)
            if "step" in state:
                state["step"] = state["step"].to(parameter.device)  # Loading leaves it on the CPU.

    def _adam(self, parameters: list[Any], lr: float) -> None:
        if not parameters:
            return
        gradients = []
        for parameter in parameters:
            state = self.state[parameter]
            if not state:
                state["step"] = parameter.new_zeros(())
                state["mean"] = torch.zeros_like(parameter)
                state["square"] = torch.zeros_like(parameter)
            gradient = parameter.grad
            if gradient.stride() != parameter.stride():  # The fused kernel walks memory.
                gradient = torch.empty_like(parameter).copy_(gradient)
            gradients.append(gradient)
        adam(
            parameters,
            gradients,
            exp_avgs=[self.state[parameter]["mean"] for parameter in parameters],
            exp_avg_sqs=[self.state[parameter]["square"] for parameter in parameters],
            max_exp_avg_sqs=[],
            state_steps=[self.state[parameter]["step"] for parameter in parameters],
            fused=parameters[0].device.type in ("cpu", "cuda", "mps", "xpu"),
            amsgrad=False,
            beta1=_MOMENTUM,
            beta2=0.99,
            lr=lr,
            weight_decay=0,
            eps=1e-8,
            maximize=False,
        )

    def _stacked_gradients(self, layers: list[Any]) -> tuple[Tensor, list[Tensor]]:
        """As [layer, output, input], and a view of that in each layer's own shape. The memory is used again."""
        first = layers[0]
        key = len(layers), first.shape, first.device, first.dtype
        if key not in self._stacks:
            outputs, inputs, *taps = first.shape
            memory = first.new_empty(len(layers), outputs, *taps, inputs)
            self._stacks[key] = memory.flatten(2), list(memory.movedim(-1, 2))
        stack, views = self._stacks[key]
        torch._foreach_copy_(views, [layer.grad for layer in layers])
        return stack, views

    def _soap(self, layers: list[Any], lr: float) -> None:
        """The state of all of them is kept under the first."""
        grad, views = self._stacked_gradients(layers)
        state = self.state[layers[0]]
        if not state:
            state |= {"count": 0, "turned_mean": torch.zeros_like(grad), "square": torch.zeros_like(grad)}
            state |= {"outputs": grad @ grad.mT, "inputs": grad.mT @ grad}
        state["count"] += 1
        state["outputs"].baddbmm_(grad, grad.mT, beta=_MEMORY, alpha=1 - _MEMORY)
        state["inputs"].baddbmm_(grad.mT, grad, beta=_MEMORY, alpha=1 - _MEMORY)
        if _renews_basis(state["count"]):
            mean = state["turned_mean"]
            if "left" in state:
                mean = state["left"] @ mean @ state["right"].mT
            state["left"] = _eigenvectors(state["outputs"])
            state["right"] = _eigenvectors(state["inputs"])
            state["turned_mean"] = state["left"].mT @ mean @ state["right"]
        turned = state["left"].mT.bmm(grad).bmm(state["right"])
        direction = _adam_direction(state, turned)
        torch.bmm(state["left"].bmm(direction), state["right"].mT, out=grad)
        torch._foreach_add_(layers, views, alpha=-lr)


class FactoredSoap(Soap):
    """One basis for each of a convolution's outputs, taps and inputs, where `Soap` has one for taps and inputs.

    That is about a sixth of the arithmetic, so it serves layers of any width.
    """

    most_inputs = math.inf

    def _soap(self, layers: list[Any], lr: float) -> None:
        grad, views = self._stacked_gradients(layers)
        state = self.state[layers[0]]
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
            mean = _turn_back(state["turned_mean"], state["bases"])
            state["bases"] = list(map(_eigenvectors, state["statistics"]))
            state["turned_mean"] = _turn(mean, state["bases"])
            turned = _turn(grad, state["bases"])
        direction = _adam_direction(state, turned.view_as(grad))
        grad.copy_(_turn_back(direction, state["bases"]))
        torch._foreach_add_(layers, views, alpha=-lr)


def _turn(stack: Tensor, bases: list[Tensor]) -> Tensor:
    """Each product takes the last axis and leaves it first, so the axes end in their order with no copy.

    The other way round, the taps' product would have rows of nine, which BLAS makes several times more slowly.
    """
    turned = stack
    for basis in reversed(bases):
        turned = basis.mT.bmm(turned.view(len(stack), -1, basis.shape[1]).mT)
    return turned.view_as(stack)


def _turn_back(stack: Tensor, bases: list[Tensor]) -> Tensor:
    return _turn(stack, [basis.mT for basis in bases])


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
