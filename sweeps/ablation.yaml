# @package _global_
# Table 1 and Figure 4. The last row reuses the training of the one before.
table: ablation

hydra:
  sweeper:
    params:
      +ablation: baseline,delayed_padding,input_norm,network,kernel_norm,contextual,ensemble
