"""Priors, the two samplers, and the runner that drives their chains."""
