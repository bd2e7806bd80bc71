"""Columns: from cells of any type to numbers, times and labels."""
