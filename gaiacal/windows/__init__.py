"""Batches of star windows, their flags, and the compiled kernels that fit them."""
