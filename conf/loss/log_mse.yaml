_target_: sepconv_lab.training.losses.log_mse
