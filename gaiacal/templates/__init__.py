"""`Signal`s, and their six-term `Template`s after Gai, Busonero & Cancelliere (2013)."""
