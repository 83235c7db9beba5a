"""The GPU backend: `direct` kernels in float32 and `tile` kernels on tensor cores, chosen by `tuning`."""
