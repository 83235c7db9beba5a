"""The LightningModule, its losses and its callbacks."""
