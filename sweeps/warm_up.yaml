# @package _global_
# Figure 4 in numbers: how soon rows learn, with and without kernel normalisation, and with and without the warm-up.
table: warm_up

hydra:
  sweeper:
    params:
      +ablation: baseline,network,kernel_norm
      +start: warm,cold
