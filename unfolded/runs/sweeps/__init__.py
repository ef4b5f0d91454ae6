"""Sweeps: running the jobs of a multirun, merging their results, and evaluating their tables."""
