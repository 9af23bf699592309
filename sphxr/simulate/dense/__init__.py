"""Linear equations that couple the harmonics, solved exactly with dense matrices.

States are rows, with their k entries end to end, and matrices act on them from the right.
"""
