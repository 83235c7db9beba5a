# docs/configuration.md explains every key.
defaults:
  - training_settings # the defaults of warm_up.* and sampling.*, from training/settings.py
  - _self_
  - technique/delayed_padding
  - technique/input_norm
  - technique/network
  - technique/kernel_norm
  - technique/contextual
  - technique/ensemble
  - technique/motion_prior
  - scale: quick
  - loss: l1
  - architecture: sepconv
  - optional own_recipe: ${architecture}_${scale}
  - optimizer: null
  - data: synthetic
  - method: model
  - estimator: patches
  - override hydra/job_logging: none

task: train # or evaluate; auto evaluates if there is a checkpoint or a method
seed: 0

init: null # weights to start from, whose network's settings are then taken
freeze: [] # parts of the model that do not learn

early_padding: always # or scoring: without delayed padding, train on bare crops and pad only when scoring

model:
  max_width: null # channels stop doubling here
  head_init: centre # or blend, which starts ten times closer to blending, or random

optimizer:
  halve_by: 0.5 # the factor at each of halve_at
  decay_share: 0 # of the steps, at the end, over which the rate falls to zero
  schedule: null # cosine, or a torch scheduler's _target_, in place of halving and that decay
  min_lr: null # where the cosine ends

ema: null # the decay of a moving average of the weights, which is then validated, scored and saved
keep_best: false # finish with the weights that validated best

crop_schedule: [] # later sizes, such as [{at: 0.8, crop: 128, batch_size: 2}]
validation_frames: 0 # whole frames to validate on, beside the crops

checkpoint: null # what task=evaluate scores
benchmarks: [synthetic] # names, or folders of your own
metrics: [] # beside the usual four: lpips, ssim_3d
split_scores: false # PSNR by motion and occlusion too
benchmark_every: null # steps between scores during training, only to watch
lpips_weights: null # null downloads AlexNet once
save_predictions: null # or images, middlebury

data_root: ${oc.env:SEPCONV_LAB_DATA,data}
run_root: runs
code_path: [] # folders with your Python files, beside any --config-dir
from_run: null # a run folder, whose config this command repeats
accept_changes: [] # data, code: what may differ in an unfinished run that from_run continues
fresh: false # set an existing run aside and start again
dry_run: false # list the jobs and what they will cost, and train nothing

backend: auto
precision: float32 # or tf32, bfloat16, float16, auto
scoring_precision: null # float32 after a training, and `precision` with task=evaluate
compile: false # torch.compile for training; auto does so for the paper's model on a GPU
cuda_graph: auto # replay each step as one CUDA graph; auto does so for unedited built-in code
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
  log_private: false # pictures of your own footage, its names, paths and the host's name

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
    dir: ${expanduser:${run_root}}/sweeps/${now:%Y%m%d-%H%M%S-%f}
    subdir: ${hydra.job.num}
  callbacks:
    sweep:
      _target_: sepconv_lab.sweep.SweepCallback
