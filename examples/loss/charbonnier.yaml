_target_: charbonnier.charbonnier
epsilon: 0.001
