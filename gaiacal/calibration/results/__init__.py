"""What a finished fit gives the bank and the user."""
