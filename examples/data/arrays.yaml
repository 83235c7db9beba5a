_target_: arrays.Arrays
root: ${data_root}/arrays
validation_share: 0.1
