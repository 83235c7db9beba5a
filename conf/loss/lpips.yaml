_target_: sepconv_lab.training.losses.Lpips
_from_: { weights: lpips_weights }
weight: 0.1 # of LPIPS, beside L1
