# @package _global_
techniques:
  network: false
network:
  _target_: sepconv_lab.techniques.network.Network
