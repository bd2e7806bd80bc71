"""Signals, bases, templates and the astrometric bias between them."""
