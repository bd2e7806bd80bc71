"""Signals, and the model of how they vary."""
