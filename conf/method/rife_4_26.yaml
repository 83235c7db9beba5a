name: rife_4_26
