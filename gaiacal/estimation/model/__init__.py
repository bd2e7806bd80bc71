"""The model's unknowns: choosing them, their priors, and what they make of a profile."""
