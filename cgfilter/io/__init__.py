"""Observations in; results, checkpoints and the cache out."""
