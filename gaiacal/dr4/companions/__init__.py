"""Companions and contrast limits, from all of a source's windows together."""
