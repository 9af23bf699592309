"""Convergence studies: the error over the degree or the time step, and its order."""
