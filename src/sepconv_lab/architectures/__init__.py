"""One module or folder for each network. `models.architecture` is what they have in common."""
