# @package _global_
techniques:
  motion_prior: false
motion_prior:
  _target_: sepconv_lab.architectures.motion_prior.WithMotionPrior
