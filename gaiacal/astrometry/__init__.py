"""Five parameters from epochs."""
