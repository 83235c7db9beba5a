name: rife_4_6
