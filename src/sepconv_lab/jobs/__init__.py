"""What surrounds an experiment: the store of runs, processes, sweeps, previews and publishing."""
