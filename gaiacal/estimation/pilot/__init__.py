"""Fits to a sample of each unit's windows, after which one step on all of them will do."""
