"""Compiled code for two-dimensional windows."""
