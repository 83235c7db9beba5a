_target_: torch.optim.RAdam
betas: [0.9, 0.99]
