# The built-in search for small patches, from coarse to fine.
name: patches
