# The earlier built-in model, inside the package.
name: compact
