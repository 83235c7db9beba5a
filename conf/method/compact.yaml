# The model inside the package.
name: compact
