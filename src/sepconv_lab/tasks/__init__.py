"""What a command does: plan a job, train, evaluate, publish, sweep, and launch processes."""
