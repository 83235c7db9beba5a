# @package _global_
defaults:
  - override /loss: sharp_charbonnier

architecture:
  _target_: sepconv_lab.architectures.bmbc.Bmbc
  context_weights: null # a ResNet-18 file; null takes timm/resnet18.a1_in1k from Hugging Face
