"""The `CalibrationManager` and its runs. `fitting` says what happens to a window."""
