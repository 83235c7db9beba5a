# @package _global_
# Ours. It is the same run as with its flag.
architecture:
  _target_: sepconv_lab.architectures.sepconv.SepConv
techniques:
  motion_prior: true
