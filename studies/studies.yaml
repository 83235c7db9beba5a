# The design of the published studies. Each was fixed before any of its runs was scored on a benchmark.
# A row is an `+ablation=` name, or else has overrides of its own.
shared:
  - data=videos
  - benchmarks=[middlebury,ucf101]
  - metrics=[border_psnr,interior_psnr]
  - split_scores=true
  - wandb.mode=offline

studies:
  large: # Table 1
    seeds: 5
    rows: &all [kernel_norm, network, input_norm, delayed_padding, baseline, ensemble] # quickest first; the last scores contextual too
    overrides: [scale=large]

  long: # The full SepConv++, as large as about five core-hours allow
    seeds: 1
    rows: [ensemble]
    overrides: [scale=large, model.width=24, model.max_width=96, model.kernel_size=37, trainer.max_steps=22000]

  quick: # With medium and large, the gains against scale
    seeds: 5
    rows: *all
    overrides: [scale=quick, "benchmarks=[middlebury]"]

  scoring_padding: # Table 1's first step, with a baseline that meets its margin only when it is scored
    seeds: 5
    rows: [delayed_padding, baseline] # one training serves both
    overrides: [scale=large, early_padding=scoring, trainer.val_check_interval=4000, split_scores=false]

  # Input normalisation against the optimiser. Each cell has the rate that validated best in input_norm_rates.jsonl.xz.
  input_norm_soap:
    seeds: 8
    rows:
      without: [techniques.input_norm=false, optimizer.name=soap, optimizer.lr=0.002]
      with: [optimizer.name=soap, optimizer.lr=0.002]
    overrides: &half_of_medium
      - scale=medium
      - +ablation=kernel_norm # on the network of 2017, AdaMax learns no motion in so few steps
      - trainer.max_steps=3000
      - trainer.val_check_interval=3000
      - validation_frames=40
      - split_scores=false

  input_norm_local: # The same weights, scored with statistics from a window of the training crops' size
    seeds: 8
    rows:
      without: [techniques.input_norm=false, optimizer.name=soap, optimizer.lr=0.002]
      with: [optimizer.name=soap, optimizer.lr=0.002, input_norm.window=64]
    overrides: *half_of_medium

  input_norm_adamax:
    seeds: 8
    rows:
      without: [techniques.input_norm=false, optimizer.name=adamax, optimizer.lr=0.002]
      with: [optimizer.name=adamax, optimizer.lr=0.002]
    overrides: *half_of_medium

  # The controlled experiments. Each changes one thing in the medium study, whose seeds and first weights it shares.
  medium_frame_statistics:
    seeds: 5
    rows: [input_norm]
    overrides: [scale=medium, "benchmarks=[middlebury]", architecture._target_=normalisation.FrameStatistics]

  medium_interior_loss: # 10 pixels is the kernels' reach
    seeds: 5
    rows: [baseline, delayed_padding]
    overrides: [scale=medium, "benchmarks=[middlebury]", loss.border=10]

  medium_real_clips:
    seeds: 5
    rows: [baseline, delayed_padding, input_norm]
    overrides: [scale=medium, "benchmarks=[middlebury]", sampling.generated_share=0]

  medium_large_crops:
    seeds: 5
    rows: [baseline, delayed_padding, input_norm]
    overrides: [scale=medium, "benchmarks=[middlebury]", "crop_schedule=[{at:0.5,crop:128,batch_size:2}]"]
