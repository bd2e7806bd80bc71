"""Feeding batches to threads or Dask; digests and samples of the input."""
