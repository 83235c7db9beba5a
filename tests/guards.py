"""Inputs of the compatibility guards. Their bytes depend on no library's version, since run hashes cover them."""

import numpy as np
import torch


def write_vgg(path):
    shapes = {"0.weight": (64, 3, 3, 3), "0.bias": (64,), "2.weight": (64, 64, 3, 3), "2.bias": (64,)}
    values = {key: np.arange(np.prod(shape)) ** 2 % 251 - 125 for key, shape in shapes.items()}
    torch.save({key: torch.from_numpy(each / 1024).float().view(shapes[key]) for key, each in values.items()}, path)
    return path
