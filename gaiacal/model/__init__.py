"""The model that calibration fits: its components, its unknowns and their priors."""
