name: rife
