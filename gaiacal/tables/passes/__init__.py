"""Passes over windows: feeding batches to threads or Dask, and digests and samples of them."""
