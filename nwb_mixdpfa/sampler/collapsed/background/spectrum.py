"""The cosine basis in bands of frequency, in which stationary AR(1) processes are close to independent."""

import numpy as np
from scipy.special import expit

from ..kernels.sites import Folded

_BANDS = 32


class Spectrum:
    """The bands of one recording, evenly spaced in log frequency."""

    def __init__(self, data: Folded) -> None:
        self.n_bins = int(data.n_bins)
        self.edges = np.unique(np.append(0, np.geomspace(1, self.n_bins, _BANDS).round().astype(int)))
        self.sizes = np.diff(self.edges)
        self.band = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self._cosine = np.cos(np.pi * (self.edges[:-1] + self.edges[1:] - 1).clip(min=1) / (2 * self.n_bins))
        self._continuity = 1.0 - 1.0 / data.segment_length + 1.0 / data.n_bins

    def of(self, log_timescale: np.ndarray) -> np.ndarray:
        """(..., band) the spectra of AR(1) processes with unit variance. Restarts shorten their memory."""
        a = expit(log_timescale)[..., None] * self._continuity
        return (1.0 - a * a) / (1.0 + a * a - 2.0 * a * self._cosine)

    def power(self, coefficients: np.ndarray) -> np.ndarray:
        """(..., band) the sum of the squared coefficients."""
        return np.add.reduceat(coefficients**2, self.edges[:-1], axis=-1)
