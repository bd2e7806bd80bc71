"""Checks of a fit against its residuals."""
