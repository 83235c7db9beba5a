"""One module for each section of the paper. `nn.technique` is what they have in common."""
