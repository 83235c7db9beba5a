# @package _global_
# Tables 3 to 5. `model` is `checkpoint=`, or else the full model. Choose others with method=a,b,c.
table: methods
task: auto

techniques:
  delayed_padding: true
  input_norm: true
  network: true
  kernel_norm: true
  contextual: true

ensemble:
  size: 8

hydra:
  sweeper:
    params:
      method: blend,minterpolate,flow,model${releases_at_hand:} # and every released model that is in the cache
