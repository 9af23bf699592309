"""Learning from data: fitted spectra, emulators, and samples given observations."""
