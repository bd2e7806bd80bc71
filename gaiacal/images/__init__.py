"""FITS images as windows, and as stars' positions."""
