"""Runs plain arithmetic on cells of 2x2 pixels. In inference it becomes one kernel, and one pass over memory.

The function is written for tensors. It belongs in `ops`, `motion` or `architectures`, whose source names the
cached kernels.
"""

import functools
from collections.abc import Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from sepconv_lab.ops import triton_guard
from sepconv_lab.ops.cellwise.tracing import Function, Maps, Shapes

__all__ = ["Maps", "cellwise", "is_fused"]

_WIDEST = 16  # Vector.


def cellwise(function: Function, *maps: Tensor, to_pixels: bool = False) -> Tensor:
    """`function` takes each map as a list of its channels, each [B, depth, h, w], and returns such a list.

    Args:
        maps: [B, C, depth, h, w] on cells; or [B, C, 2h, 2w] on pixels, which come as a depth of 4.
        to_pixels: results, all of depth 4, come as [B, results, 2h, 2w]. Otherwise they are joined along their depth.
    """
    cells = {each.shape[3:] if each.ndim == 5 else (each.shape[2] / 2, each.shape[3] / 2) for each in maps}
    if len(cells) > 1 or any(len(each) != len(maps[0]) for each in maps):
        raise RuntimeError(f"maps of shapes {[tuple(each.shape) for each in maps]} do not have the same cells")
    batch, (height, width) = len(maps[0]), map(int, cells.pop())
    if not is_fused(width, *maps):
        return _in_torch(function, maps, to_pixels)
    shapes = tuple((each.shape[1], each.shape[2] if each.ndim == 5 else 0) for each in maps)
    planes = _planes_made(function, shapes)
    size = (batch, planes // 4, 2 * height, 2 * width) if to_pixels else (batch, planes, height, width)
    if triton_guard.serves(*maps):
        on_gpu = functools.partial(_on_gpu, function, maps, shapes, size, to_pixels)
        return triton_guard.guarded(maps[0].device, on_gpu, lambda: _in_torch(function, maps, to_pixels))
    from sepconv_lab.ops.cellwise import cpu

    return cpu.run(function, maps, shapes, size, to_pixels)


def is_fused(width: int, *maps: Tensor) -> bool:
    """Whether maps of so many cells across take a kernel."""
    is_plain = all(type(each) is Tensor and each.dtype == torch.float32 and each.numel() for each in maps)
    needs_grad = torch.is_grad_enabled() and any(each.requires_grad for each in maps)
    if not is_plain or needs_grad or torch.compiler.is_compiling():
        return False
    return triton_guard.serves(*maps) or (all(each.is_cpu for each in maps) and width >= _WIDEST)


def _in_torch(function: Function, maps: Maps, to_pixels: bool) -> Tensor:
    deep = [each if each.ndim == 5 else F.pixel_unshuffle(each, 2).unflatten(1, (-1, 4)) for each in maps]
    joined = torch.cat(list(function(*(each.unbind(1) for each in deep))), 1)
    return F.pixel_shuffle(joined, 2) if to_pixels else joined


def _on_gpu(function: Function, maps: Maps, shapes: Shapes, size: Sequence[int], to_pixels: bool) -> Tensor:
    from sepconv_lab.ops.cellwise import triton_kernel

    def results() -> Iterator[tuple[Tensor, Tensor]]:
        sizes = [(2, channels, *((depth, 3, 5) if depth else (6, 10))) for channels, depth in shapes]
        given = triton_guard.random_maps(maps[0].device, *sizes)
        wanted = _in_torch(function, given, to_pixels)
        yield triton_kernel.run(function, given, shapes, wanted.shape, to_pixels), wanted

    triton_guard.check_once(function.__name__, (maps[0].device, function, shapes, to_pixels), results)
    return triton_kernel.run(function, maps, shapes, size, to_pixels)


@functools.cache
def _planes_made(function: Function, shapes: Shapes) -> int:
    one_cell = (torch.ones(1, channels, depth or 4, 1, 1, device="cpu").unbind(1) for channels, depth in shapes)
    return sum(each.shape[1] for each in function(*one_cell))
