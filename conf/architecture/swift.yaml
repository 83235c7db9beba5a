# @package _global_
# Ours: the default model's. The flag lets it take estimator=.
architecture:
  _target_: sepconv_lab.architectures.swift.Swift
techniques:
  motion_prior: true
