"""Compiled code: fitting windows, and adding them to normal equations."""
