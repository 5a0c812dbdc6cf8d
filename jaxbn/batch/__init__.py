"""Batch experiments: a TOML file's grid of runs, their results, and resuming them."""
