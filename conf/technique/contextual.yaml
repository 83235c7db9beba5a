# @package _global_
techniques:
  contextual: false
contextual:
  _target_: sepconv_lab.techniques.contextual.Contextual
  _from_: { vgg_weights: vgg_weights }
  weight: 0.1
vgg_weights: null # null downloads VGG-19 once
