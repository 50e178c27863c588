"""Counts as nearly Gaussian log rates in eight bands of frequency, and their moments in any part of the time."""

import numpy as np
from scipy.stats import beta

from ...core.timeline import Timeline
from ...core.tuning import CHANCE_QUANTILE, FEWEST_SAMPLES, NOISE_MARGIN, SLOW_COSINES
from ..bands.octaves import BLOCKS, Octave, Products, octaves, unbroken
from ..bands.stabilised import bridged
from ..collapsed.background.linearised import Linearised
from ..collapsed.kernels.lanes import WIDTH
from .sets import Moments

_SHIFTED_PAIRS = 60_000  # enough for the quantile of chance
_MOST_SHIFTED = 250  # units that are shifted at once
_ALL = np.ones(BLOCKS, bool)
_PRECISION = 0.005  # of a unit's variance is private in any band, or single precision would lose the difference


def log_rates(around: Linearised, observed: np.ndarray) -> np.ndarray:
    """(unit, bin) float32 for the ``observed`` bins: each unit's own smooth log rate, with the smoothing undone.

    What the smoother left of the counts is added back at their mean weight, so the noise is nearly white.
    """
    series, rng = around.own_log_rates()[:, observed], np.random.default_rng(0)
    for row, slope, curvature in zip(series, around.slope, around.curvature, strict=True):
        slope, curvature = slope[observed], curvature[observed]
        seen = np.flatnonzero(curvature > 0)
        values = row[seen] + slope[seen] / curvature[seen].mean(dtype=float) if len(seen) else row[:0]
        row[:] = bridged(values, seen, len(row), rng) if len(seen) else 0.0
    return np.ascontiguousarray(series - series.mean(axis=1, keepdims=True))


def evened(series: np.ndarray, timeline: Timeline) -> np.ndarray:
    """With the slowest cosines scaled down to the usual power among them. All units drift in the same few."""
    basis = np.linalg.qr(timeline.drift_basis(min(SLOW_COSINES, len(timeline) - 1)).T)[0].astype(np.float32)
    weights = series @ basis
    power = np.mean(weights**2 / (np.mean(weights**2, axis=1, keepdims=True) + 1e-12), axis=0) + 1e-12
    return series - weights * (1 - np.sqrt(np.minimum(np.median(power) / power, 1))) @ basis.T


def overdispersion(samples: np.ndarray) -> float:
    """How many times the model's tail of chance correlations is reached by (sample, unit) values shifted in time."""
    rng, n = np.random.default_rng(0), len(samples)
    varied = np.flatnonzero(np.any(samples, axis=0))
    if len(varied) < 2 or n < 4:
        return 1.0
    n_units, squares = min(len(varied), _MOST_SHIFTED), []
    for _ in range(min(-(-_SHIFTED_PAIRS // n_units**2), _MOST_SHIFTED)):
        own, lags = samples[:, rng.choice(varied, n_units, replace=False)], rng.integers(n, size=n_units)
        own = np.take_along_axis(own / np.linalg.norm(own, axis=0), (np.arange(n)[:, None] + lags) % n, axis=0)
        squares.append((own.T @ own)[np.abs((lags[:, None] - lags) % n / n - 0.5) < 0.4] ** 2)
    tail = min(float(np.quantile(np.concatenate(squares), CHANCE_QUANTILE)), 0.9999)
    return max(np.log1p(-tail) / np.log1p(-beta.ppf(CHANCE_QUANTILE, 0.5, (n - 1) / 2)), 1.0)


def _noise(fast: np.ndarray, poisson: np.ndarray) -> np.ndarray:
    """(unit,) from the (unit, unit) covariance in the fastest bands.

    In wide bins populations change as fast as those bands. So as much of a unit's variance as its highest correlation
    counts as shared, for as long as that leaves the variance of Poisson counts.
    """
    variance = fast.diagonal().astype(float)
    scale = np.sqrt(variance) + 1e-6
    correlation = np.abs(fast) / scale / scale[:, None]
    np.fill_diagonal(correlation, 0.0)
    return np.minimum(np.maximum(variance * (1 - correlation.max(axis=1)), poisson), variance)


class Samples:
    """A recording as the search sees it."""

    def __init__(
        self, series: np.ndarray, poisson: np.ndarray, timeline: Timeline, observed: np.ndarray, drift: bool
    ) -> None:
        """``series`` is of the ``observed`` bins, and ``poisson`` is the (unit,) variance of its Poisson noise."""
        self.series, own = series, timeline[observed]
        blocks, n_units = own.blocks(BLOCKS), len(series)
        self.n_blocks = int(blocks.max()) + 1
        found = octaves(evened(series, own) if drift else series, unbroken(own, observed), blocks)
        found = found or [Octave(np.zeros((1, n_units), np.float32), np.zeros(1, int))]
        self.lanes = np.arange(len(found)) * WIDTH // max(len(found), WIDTH)  # of each octave, the fastest first
        self._products, self._blocks = Products(found), [band.blocks for band in found]
        self.scale, sums = np.ones(WIDTH), np.zeros((WIDTH, n_units))
        np.maximum.at(self.scale, self.lanes, [overdispersion(band.samples) for band in found])
        np.add.at(sums, self.lanes, [np.einsum("ti,ti->i", band.samples, band.samples) for band in found])
        counts = np.array([len(band.samples) for band in found])
        sizes = np.bincount(self.lanes, counts, WIDTH)
        fastest = [self._products.within(octave, _ALL) for octave, lane in enumerate(self.lanes) if lane < 2]
        noise = _noise(np.sum(fastest, axis=0) / sizes[:2].sum(), poisson)
        floor = np.maximum(NOISE_MARGIN * noise, _PRECISION * sums / np.maximum(sizes, 1)[:, None]) + 1e-4
        self._floor = floor.T.astype(np.float32, order="C")

        # The samples count by how far the units vary in them beyond noise.
        excess = np.log(np.maximum(sums / np.maximum(sizes, 1)[:, None] / floor, 1.0)).mean(axis=1) + 1e-9
        self.bearing = float((sizes @ excess) ** 2 / (sizes @ excess**2))
        self.n_left_out = int(np.clip(self.n_blocks * (1 - FEWEST_SAMPLES / self.bearing), 2, BLOCKS // 2))

    def within(self, chosen: np.ndarray = _ALL) -> Moments:
        """In the blocks that a mask has ``chosen``, by default all."""
        sizes = np.bincount(self.lanes, [chosen[blocks].sum() for blocks in self._blocks], WIDTH)
        sums = np.zeros((WIDTH, len(self._floor), len(self._floor)), np.float32)
        for octave, lane in enumerate(self.lanes):
            sums[lane] += self._products.within(octave, chosen)
        sums /= np.maximum(sizes, 1).astype(np.float32)[:, None, None]
        covariance = np.ascontiguousarray(sums.transpose(1, 2, 0))
        return Moments(covariance, self._floor, (sizes / self.scale).astype(np.float32))
