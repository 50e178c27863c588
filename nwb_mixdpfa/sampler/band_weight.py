"""How much a band of frequency counts when correlations are added up over bands."""

import numpy as np

_LEAST_WEIGHT = 1e-3


def band_weight(samples: np.ndarray) -> float:
    """The typical size of the correlations of standardised (sample, unit) values, beyond chance.

    That is the most sensitive weight.
    """
    squares = (samples.T @ samples / len(samples))[~np.tri(samples.shape[1], dtype=bool)] ** 2
    chance = (1 + 2 * np.sqrt(2 / max(len(squares), 1))) / len(samples)  # and two standard errors
    return float(np.sqrt(max(squares.sum() / max(len(squares), 1) - chance, _LEAST_WEIGHT**2)))
