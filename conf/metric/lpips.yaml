_target_: sepconv_lab.evaluation.lpips.Lpips
_from_: { weights: lpips_weights }
