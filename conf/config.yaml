# docs/configuration.md explains every key.
defaults:
  - _self_
  - scale: quick
  - data: synthetic
  - method: model
  - estimator: patches
  - override hydra/job_logging: none

task: train # or evaluate; auto evaluates if there is a checkpoint or a method
seed: 0

techniques:
  delayed_padding: false
  input_norm: false
  network: false
  kernel_norm: false
  contextual: false
  ensemble: false
  motion_prior: false # ours, not the paper's

model:
  max_width: null # channels stop doubling here
  head_init: centre # or random
  input_norm_mode: joint_channel # or joint_global, frame_channel, frame_global

loss: l1 # or log_mse

optimizer:
  decay_share: 0 # of the steps, at the end, over which the rate falls to zero

warm_up: # first steps, on slow generated scenes, in which a network finds motion
  steps: 0
  max_motion: 4
  one_sided_share: 0.8 # of those steps, in which each frame must make the target alone

sampling:
  quarter_turns: false
  hardest_of: 1 # crops drawn for each that is used: the one on which blending does worst
  generated_share: 0 # of the crops, taken from generated scenes in place of the data
  generated_motion: 12

contextual:
  weight: 0.1
vgg_weights: null # null downloads VGG-19 once

ensemble:
  size: null # null is 8 with techniques.ensemble, and otherwise 1
  reduction: mean # or median
  every_size: false # also score all smaller sizes, under both reductions

checkpoint: null # what task=evaluate scores
benchmarks: [synthetic]
save_predictions: null # or images, middlebury

data_root: ${oc.env:SEPCONV_LAB_DATA,data}
run_root: runs
fresh: false # set an existing run aside and start again

backend: auto
precision: float32 # or tf32, bfloat16, float16, auto
compile: false
workers: null # data-loading processes; null chooses by device

trainer: # any argument of Lightning's Trainer
  accelerator: auto
  devices: 1
  num_nodes: 1

wandb: # null follows W&B's own variables, such as WANDB_PROJECT, and its settings
  mode: auto # online when logged in and connected, otherwise offline; or online, offline, disabled
  project: null # or else sepconv-lab
  entity: null
  group: null # or else the sweep
  name: null # or else the run's own
  tags: null
  log_model: false

table: null # set by a sweep: the table that it ends with

hydra:
  job:
    name: sepconv-lab
    chdir: false
  # A run's folder is named by its content, so Hydra makes none of its own.
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${run_root}/sweeps/${now:%Y%m%d-%H%M%S-%f}
    subdir: ${hydra.job.num}
  callbacks:
    sweep:
      _target_: sepconv_lab.experiments.sweep.SweepCallback
