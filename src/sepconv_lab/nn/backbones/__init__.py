"""The first layers of ImageNet networks, which losses and other methods use as fixed features."""
