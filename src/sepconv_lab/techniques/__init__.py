"""One module for each section of the paper. `models.technique` is what they have in common."""
