# @package _global_
defaults:
  - override /loss: laplacian

architecture:
  _target_: sepconv_lab.architectures.ctxsyn.CtxSyn
  flow: auto # network, or patches; auto takes the network from width 32 up
  flow_weights: null # a SoftSplat file, whose flow is then frozen
  context_weights: null # a ResNet-18 file; null takes timm/resnet18.a1_in1k from Hugging Face
