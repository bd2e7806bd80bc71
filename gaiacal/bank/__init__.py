"""The user's view of a bank: look-up, locating, summaries and differences."""
