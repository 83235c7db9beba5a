"""The CPU backend: SIMD kernels that LLVM compiles for this processor on first use.

`forward_kernel` and `backward_kernels` hold the arithmetic, and `tiling` moves data to and from it.
"""

from sepconv_lab.ops.separable.cpu.launch import forward, kernel_gradients, window_gradient

__all__ = ["forward", "kernel_gradients", "window_gradient"]
