"""The CPU backend: SIMD kernels that LLVM compiles for this processor on first use.

`forward_kernel` and `backward_kernels` hold the arithmetic, `tiling` moves data to and from it,
`emitter` is the small language that they are written in, and `runtime` compiles, caches and threads them.
"""

from sepconv_lab.ops.cpu.launch import forward, kernel_gradients, window_gradient

__all__ = ["forward", "kernel_gradients", "window_gradient"]
