"""What a profile may depend on: its variables, their regressors, and the list of components."""
