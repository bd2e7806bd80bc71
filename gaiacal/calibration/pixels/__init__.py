"""The profiles of two-dimensional windows, and the level at which their pixels saturate."""
