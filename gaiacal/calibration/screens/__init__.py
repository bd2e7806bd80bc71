"""Which windows are used, and with what noise."""
