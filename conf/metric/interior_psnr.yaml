_target_: sepconv_lab.evaluation.regions.region_psnr
interior: true
width: 16
