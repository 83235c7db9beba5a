"""The motion prior's compiled kernels."""
