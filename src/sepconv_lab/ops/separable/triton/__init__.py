"""The GPU backend: `direct` kernels in full float32, and `tile` kernels on tensor cores, chosen by `launch`."""

from sepconv_lab.ops.separable.triton.launch import forward, kernel_gradients, window_gradient

__all__ = ["forward", "kernel_gradients", "window_gradient"]
