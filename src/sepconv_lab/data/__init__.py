"""Training sets, benchmarks and downloads."""
