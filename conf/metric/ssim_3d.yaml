_target_: sepconv_lab.evaluation.ssim_3d.ssim_3d
