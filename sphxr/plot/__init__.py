"""Pictures: maps, animations, spectra and deformed spheres. Importing one loads matplotlib."""
