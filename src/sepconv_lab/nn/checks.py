"""What a model refuses, in its inputs and in what a subclass returns."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from sepconv_lab.nn.batch import Time
from sepconv_lab.utils.errors import InputError, first_line, is_out_of_memory
from sepconv_lab.utils.limits import check_frame_size


def check_inputs(frame0: Tensor, frame1: Tensor, t: Time = 0.5, takes_time: bool = True) -> None:
    if frame0.shape != frame1.shape:
        raise InputError(f"the frames differ in shape: {tuple(frame0.shape)} and {tuple(frame1.shape)}")
    if frame0.ndim != 4 or frame0.shape[1] < 3 or 0 in frame0.shape[2:]:
        raise InputError(f"frames must be [B, 3, H, W], not {tuple(frame0.shape)}")
    if not (frame0.is_floating_point() and frame1.is_floating_point()):
        raise InputError(f"frames must be floats in 0..1, not {frame0.dtype} and {frame1.dtype}")
    check_frame_size(frame0.shape[3], frame0.shape[2], "a frame")
    if takes_time:
        _check_times(t, frame0.shape[0])
    elif not _is_midpoint(t):
        raise InputError("this model makes only the midpoint: other times need one that takes a time, and saw others")


def _is_midpoint(t: Time) -> bool:
    if isinstance(t, Tensor):
        return bool((t == 0.5).all())
    return t == 0.5


def _check_times(t: Time, pairs: int) -> None:
    if torch.compiler.is_compiling():  # A graph cannot look at values.
        return
    times = t if isinstance(t, Tensor) else torch.as_tensor(t, device="cpu")
    if times.numel() not in (1, pairs):
        raise InputError(f"t must be a number, or one for each of {pairs} pairs")
    if not ((times >= 0) & (times <= 1)).all():
        raise InputError(f"t must be from 0 to 1, not {times.tolist()}")


@contextlib.contextmanager
def explaining_channels(architecture: str, channels: int) -> Iterator[None]:
    """The usual mistake in a `synthesise` is to assume three channels."""
    try:
        yield
    except RuntimeError as error:
        if channels == 3 or is_out_of_memory(error):
            raise
        raise InputError(
            f"{architecture}.synthesise fails on {channels} channels, as contextual training and "
            f"alpha need: add an RGB residual to the first three channels alone ({first_line(error)})"
        ) from error


def check_made(architecture: str, made: object, like: Tensor) -> None:
    if not isinstance(made, Tensor):
        found = f"a {type(made).__name__}"
    elif torch.compiler.is_exporting() or made.shape == like.shape:
        return
    else:
        found = str(tuple(made.shape))
    raise InputError(f"{architecture} must make a tensor of shape {tuple(like.shape)}, not {found}")
