"""What is computed from a field through its coefficients: filters and spectra."""
