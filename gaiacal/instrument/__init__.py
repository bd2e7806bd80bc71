"""The `FocalPlane`, its `Telescope`s and `CCD`s, their clock, and the `Source`s that they see."""
