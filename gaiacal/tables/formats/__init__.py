"""File formats: from bytes to tables."""
