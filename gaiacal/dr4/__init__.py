"""Gaia DR4's epoch products as a window table. docs/dr4.md says what is assumed of them."""
