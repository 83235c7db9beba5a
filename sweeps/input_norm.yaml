# @package _global_
# Beyond the paper: the normalisations that it mentions without figures, at their place in Table 1.
table: input_norm

techniques:
  delayed_padding: true

hydra:
  sweeper:
    params:
      +input_norm: none,joint_channel,joint_global,frame_channel,frame_global
