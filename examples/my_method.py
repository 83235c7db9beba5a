"""A placeholder for anyone's model. Wrap yours so that it is called with two frames and returns one."""

import torch


class MyMethod(torch.nn.Module):
    def __init__(self, time: float) -> None:
        super().__init__()
        self.time = time

    def forward(self, frame0: torch.Tensor, frame1: torch.Tensor) -> torch.Tensor:
        return torch.lerp(frame0, frame1, self.time)
