"""The published sampler's Numba numerics, on plain arrays."""
