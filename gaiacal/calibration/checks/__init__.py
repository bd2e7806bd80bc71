"""What residuals say against a fit."""
