"""From windows to templates."""
