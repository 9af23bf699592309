"""Time stepping on NumPy blocks: a file for each scheme, all behind `base.Scheme`."""
