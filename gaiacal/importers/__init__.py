"""Other products as windows and stars: images, and Gaia's epoch files."""
