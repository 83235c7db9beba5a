"""One module or folder for each network. `nn.architecture` is what they have in common."""
