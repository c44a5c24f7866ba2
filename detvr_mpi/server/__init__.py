"""All that rank 0 does in a job: loading, set-up, the round loop, stopping and checkpoints."""
