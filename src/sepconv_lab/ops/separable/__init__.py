"""The adaptive separable convolution. `reference` defines it, and the other backends make it fast."""
