"""A calibration run, from its plan to its record."""
