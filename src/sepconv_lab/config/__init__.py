"""Turns YAML and the command line into checked settings. It opens no data set and no model."""
