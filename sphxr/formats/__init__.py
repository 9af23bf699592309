"""Text files of coefficients and spectra, and the objects of pyshtools and healpy."""
