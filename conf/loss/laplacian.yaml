_target_: sepconv_lab.training.losses.laplacian
