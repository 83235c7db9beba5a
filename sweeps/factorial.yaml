# @package _global_
# Beyond the paper: all 64 mixes (32 trainings), with main effects and interactions.
# Fixing a technique on the command line halves it.
table: factorial
early_padding: always # the error is estimated as if each mix had a training of its own

hydra:
  sweeper:
    params:
      techniques.delayed_padding: false,true
      techniques.input_norm: false,true
      techniques.network: false,true
      techniques.kernel_norm: false,true
      techniques.contextual: false,true
      techniques.ensemble: false,true
