"""Measuring new windows against a bank, and detecting drift."""
