"""Bases and templates: the six-term expansion of Gai, Busonero & Cancelliere (2013)."""
