"""The adaptive separable convolution.

Dimension letters, here and in the models: B batch, C channels, H and W the rows and columns of the
output, K the taps of one kernel.
"""

from sepconv_lab.ops.separable.functional import sepconv, synthesize

__all__ = ["sepconv", "synthesize"]
