"""A metric: the mean error of an image's worst patch, which is what the eye goes to."""

import torch.nn.functional as F
from torch import Tensor


class WorstPatch:
    higher_is_better = False

    def __init__(self, side: int) -> None:
        self.side = side

    def __call__(self, prediction: Tensor, truth: Tensor) -> Tensor:
        return F.avg_pool2d((prediction - truth).abs().mean(1), self.side).max()
