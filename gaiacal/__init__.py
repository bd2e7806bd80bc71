"""gaiacal."""
