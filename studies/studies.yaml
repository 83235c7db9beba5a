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
