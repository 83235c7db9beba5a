_target_: sepconv_lab.evaluation.regions.region_psnr
interior: false
width: 16
