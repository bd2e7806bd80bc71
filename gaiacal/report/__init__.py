"""Pages and exports made from a bank."""
