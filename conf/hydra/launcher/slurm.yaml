# One Slurm job for each of the sweep's, with one task per device. Needs the `slurm` extra.
defaults:
  - submitit_slurm

nodes: ${trainer.num_nodes}
tasks_per_node: ${count_devices:${trainer.devices}}
gpus_per_node: ${count_devices:${trainer.devices}} # null for a CPU partition
cpus_per_task: 8
mem_gb: 32
timeout_min: 1440
signal_delay_s: 120 # the warning before the time limit, on which a job saves and requeues itself
max_num_timeout: 100
additional_parameters:
  requeue: true # also after pre-emption
setup:
  - export SLURM_KILL_BAD_EXIT=1 # when one task fails, the others would wait for it
