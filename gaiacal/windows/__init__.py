"""Windows as columns, and their flags."""
