_target_: pseudo_huber.pseudo_huber
epsilon: 0.001
