"""A unit's calibrated signals under all conditions, as a bank stores them."""
