name: rife_4_25 # the authors' recommendation
