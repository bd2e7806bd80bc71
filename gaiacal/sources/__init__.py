"""The light: spectra, passbands, colours and temperature bins."""
