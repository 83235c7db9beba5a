_target_: sepconv_lab.training.losses.sharp_charbonnier
