"""The template bank and its SQLite store."""
