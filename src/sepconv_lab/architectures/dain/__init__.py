"""DAIN (Bao et al., CVPR 2019): flows are projected to the new frame with nearer things winning, and then refined."""

from sepconv_lab.architectures.dain.model import Dain

__all__ = ["Dain"]
