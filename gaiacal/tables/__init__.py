"""Users' tables, from bytes to batches of windows and back."""
