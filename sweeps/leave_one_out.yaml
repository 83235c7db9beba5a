# @package _global_
# Beyond the paper: what each technique adds when all the others are on.
table: leave_one_out

hydra:
  sweeper:
    params:
      +without: nothing,delayed_padding,input_norm,network,kernel_norm,contextual,ensemble
