"""The collapsed method's Numba numerics, on plain arrays."""
