name: rife_4_25
