"""The paper's model, in its forms of 2017 and of 2021."""

from sepconv_lab.architectures.sepconv.model import SepConv

__all__ = ["SepConv"]
