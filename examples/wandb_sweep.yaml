# wandb sweep examples/wandb_sweep.yaml, and then the `wandb agent` command that it prints
method: bayes
metric: { name: validation/psnr, goal: maximize }
parameters:
  optimizer.lr: { distribution: log_uniform_values, min: 0.0003, max: 0.01 }
  ablation: { values: [network, kernel_norm] }
command: [sepconv-lab, "${args}"]
