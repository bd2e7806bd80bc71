"""Kernels for one-dimensional windows."""
