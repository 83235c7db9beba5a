# @package _global_
# sepconv-lab -m +search=optuna --config-dir examples
defaults:
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    direction: maximize
    n_trials: 20
    n_jobs: 1
    sampler:
      seed: 0
    params:
      optimizer.lr: tag(log, interval(0.0003, 0.01))
      techniques.kernel_norm: choice(false, true)
