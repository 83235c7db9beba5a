# @package _global_
defaults:
  - override /loss: laplacian

architecture:
  _target_: sepconv_lab.architectures.softsplat.SoftSplat
