"""Two-dimensional profiles, from the same solver as the one-dimensional."""
