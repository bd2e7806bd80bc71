"""What diffraction says of profiles: for any wavefront, and for the one that fits them."""
