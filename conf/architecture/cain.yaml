# @package _global_
architecture:
  _target_: sepconv_lab.architectures.cain.Cain
