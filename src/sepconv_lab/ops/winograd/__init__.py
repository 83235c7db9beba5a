"""The networks' 3x3 convolutions on a CPU, by Winograd's F(4x4, 3x3) (Lavin and Gray, 2016).

It makes a 4x4 tile from 36 products per pair of channels, where a direct convolution takes 144, and torch's
direct one at best runs at the matmul rate. Vectors run along the channels of channels-last tensors.
"""

from sepconv_lab.ops.winograd.launch import conv3x3

__all__ = ["conv3x3"]
