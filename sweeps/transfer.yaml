# @package _global_
# Beyond the paper: each technique alone, on other architectures. One that does not apply is passed over.
table: transfer

hydra:
  sweeper:
    params:
      architecture: adacof,edsc
      +only: nothing,delayed_padding,input_norm,kernel_norm,contextual,ensemble
