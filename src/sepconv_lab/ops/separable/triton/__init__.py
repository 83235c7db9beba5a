"""The GPU backend. `colour` and `features` run on tensor cores, and `direct` serves what they cannot.

Each of the three has the `forward` and `kernel_gradients` of `reference`. `checked_triton` chooses among them.
"""
