"""Python to LLVM: `emitter` is the small language that CPU kernels are written in, and `runtime` runs them."""
