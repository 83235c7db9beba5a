"""The base classes of architectures and techniques, and the layers that networks share."""
