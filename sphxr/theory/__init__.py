"""Moments of solutions, and the errors of approximating them, in closed form and sampled."""
