"""The mathematics of the fit, with no files. docs/method.md writes it out."""
