# @package _global_
architecture:
  _target_: sepconv_lab.architectures.rife.Rife
  version: "4.25" # or "4.6"
  scale: 1
