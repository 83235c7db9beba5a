# The motion prior with no network.
name: flow
